//! Which sites belong to the study, and with which keys.

use std::collections::{BTreeMap, BTreeSet};

use htree_proto::digest;
use htree_proto::identity::{Holder, SiteName};
use serde::{Deserialize, Serialize};

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Registry {
    pub(crate) sites: BTreeMap<SiteName, Entry>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Entry {
    /// The token itself is never stored.
    token_digest: String,
    pub(crate) token_expires: i64,
    token_is_used: bool,
    /// That of the one key that may speak for the site.
    pub(crate) fingerprint: Option<String>,
    pub(crate) certificate_expires: Option<i64>,
    pub(crate) is_revoked: bool,
}

impl Registry {
    /// Replaces the site's token. A key that it already has works until the token is used.
    pub(crate) fn invite(&mut self, site: SiteName, token: &str, expires: i64) {
        let entry = self.sites.entry(site).or_default();
        *entry = Entry {
            token_digest: digest(token),
            token_expires: expires,
            token_is_used: false,
            is_revoked: false,
            ..entry.clone()
        };
    }

    /// Returns whether there is such a site.
    pub(crate) fn revoke(&mut self, site: &SiteName) -> bool {
        self.sites
            .get_mut(site)
            .map(|entry| *entry = Entry { is_revoked: true, ..Entry::default() })
            .is_some()
    }

    /// Binds a token's site to a key. The same key may ask again, in case the reply was lost.
    pub(crate) fn redeem(
        &mut self,
        token: &str,
        fingerprint: &str,
        now: i64,
    ) -> Result<SiteName, &'static str> {
        let token = digest(token);
        let (site, entry) = self
            .sites
            .iter_mut()
            .find(|(_, entry)| entry.token_digest == token)
            .ok_or("this invite is unknown, replaced or revoked")?;
        if entry.token_is_used && entry.fingerprint.as_deref() != Some(fingerprint) {
            return Err("this invite has already been used");
        }
        if now >= entry.token_expires {
            return Err("this invite has expired");
        }
        (entry.token_is_used, entry.fingerprint) = (true, Some(fingerprint.to_owned()));
        Ok(site.clone())
    }

    /// Whether the holder of a valid certificate still speaks for its site.
    pub(crate) fn admits(&self, holder: &Holder) -> bool {
        self.sites
            .get(&holder.site)
            .is_some_and(|entry| entry.fingerprint.as_ref() == Some(&holder.fingerprint))
    }

    pub(crate) fn invited(&self) -> BTreeSet<SiteName> {
        self.sites.iter().filter(|(_, entry)| !entry.is_revoked).map(|(site, _)| site.clone()).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_works_for_one_key_until_it_expires_or_is_revoked() {
        let (mut registry, site) = (Registry::default(), "north".parse::<SiteName>().unwrap());
        let holder =
            |fingerprint: &str| Holder { site: site.clone(), fingerprint: fingerprint.into(), expires: 0 };
        registry.invite(site.clone(), "token", 100);
        assert!(registry.redeem("other", "key", 0).is_err());
        assert_eq!(registry.redeem("token", "key", 100), Err("this invite has expired"));
        assert_eq!(registry.redeem("token", "key", 0), Ok(site.clone()));
        assert_eq!(registry.redeem("token", "key", 1), Ok(site.clone()));
        assert_eq!(registry.redeem("token", "thief", 1), Err("this invite has already been used"));
        assert!(registry.admits(&holder("key")) && !registry.admits(&holder("thief")));
        registry.revoke(&site);
        assert!(!registry.admits(&holder("key")) && registry.redeem("token", "key", 1).is_err());
    }
}

//! Which sites belong to the study, and with which keys.

use std::collections::{BTreeMap, BTreeSet};

use htree_proto::digest;
use htree_proto::identity::{Holder, SiteName};
use serde::{Deserialize, Serialize};

/// The content of `sites.json`: every site that was ever invited.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Registry {
    pub(crate) sites: BTreeMap<SiteName, Registration>,
}

/// One site's invite and key. Times are in seconds since 1970.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Registration {
    /// The SHA-256 of the invite's token. The token itself is never stored.
    token_digest: String,
    pub(crate) token_expires: i64,
    token_is_used: bool,
    /// The fingerprint of the one key that may speak for the site, once it has enrolled.
    pub(crate) fingerprint: Option<String>,
    pub(crate) certificate_expires: Option<i64>,
    pub(crate) is_revoked: bool,
}

impl Registry {
    /// Replaces the site's token. A key that it already has works until the token is used.
    pub(crate) fn invite(&mut self, site: SiteName, token: &str, expires: i64) {
        let registration = self.sites.entry(site).or_default();
        *registration = Registration {
            token_digest: digest(token),
            token_expires: expires,
            token_is_used: false,
            is_revoked: false,
            ..registration.clone()
        };
    }

    /// Forgets the site's token and key. Returns whether there is such a site.
    pub(crate) fn revoke(&mut self, site: &SiteName) -> bool {
        self.sites
            .get_mut(site)
            .map(|registration| *registration = Registration { is_revoked: true, ..Registration::default() })
            .is_some()
    }

    /// Binds a token's site to a key. The same key may ask again, in case the reply was lost.
    pub(crate) fn redeem(
        &mut self,
        token: &str,
        fingerprint: &str,
        now: i64,
    ) -> Result<SiteName, &'static str> {
        let token_digest = digest(token);
        let (site, registration) = self
            .sites
            .iter_mut()
            .find(|(_, registration)| registration.token_digest == token_digest)
            .ok_or("this invite is unknown, replaced or revoked")?;
        if registration.token_is_used && registration.fingerprint.as_deref() != Some(fingerprint) {
            return Err("this invite has already been used");
        }
        if now >= registration.token_expires {
            return Err("this invite has expired");
        }
        (registration.token_is_used, registration.fingerprint) = (true, Some(fingerprint.to_owned()));
        Ok(site.clone())
    }

    /// Whether the holder of a valid certificate still speaks for its site.
    pub(crate) fn admits(&self, holder: &Holder) -> bool {
        self.sites
            .get(&holder.site)
            .is_some_and(|registration| registration.fingerprint.as_ref() == Some(&holder.fingerprint))
    }

    /// The sites that are invited and not revoked.
    pub(crate) fn invited(&self) -> BTreeSet<SiteName> {
        self.sites
            .iter()
            .filter(|(_, registration)| !registration.is_revoked)
            .map(|(site, _)| site.clone())
            .collect()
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

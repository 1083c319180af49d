//! Trading an invite for a certificate. The key is made here and never leaves.

use std::time::Duration;

use anyhow::{Context, Result};
use htree_proto::identity::{Holder, certificate};
use htree_proto::invite::Invite;
use htree_proto::wire::EnrolRequest;
use htree_proto::wire::enrolment_client::EnrolmentClient;
use htree_proto::{PROTOCOL, digest};
use htree_support::files::{self, Access};
use htree_support::mistake;
use hyper_util::client::proxy::matcher::Matcher;
use rcgen::{CertificateParams, KeyPair};

use super::{Link, Route};
use crate::state::{Enrolment, KEY, State};

/// Does nothing, beyond noting a new address, if this invite has been used here before.
pub(crate) async fn enrol(
    state: &mut State,
    invite: &Invite,
    proxies: &Matcher,
    patience: Duration,
) -> Result<()> {
    if let Some(known) = &mut state.memory.enrolment {
        let site = Holder::of(&certificate(&known.certificate)?)?.site;
        if certificate(&known.authority)? != certificate(&invite.authority)? || site != invite.site {
            return Err(mistake!(
                "{} belongs to another study or site ({site}); give this one its own folder with --state",
                state.path("").display()
            ));
        }
        if known.token_digest == digest(&invite.token) {
            known.address.clone_from(&invite.address);
            return Ok(());
        }
    }
    // The key is on disk before it is used, so that a lost reply can be asked for again.
    let path = state.path(KEY);
    if !path.exists() {
        files::write(&path, KeyPair::generate()?.serialize_pem(), Access::Owner)?;
    }
    let key = KeyPair::from_pem(&files::read_text(&path)?)
        .with_context(|| format!("{} is damaged; remove it and ask for a new invite", path.display()))?;
    let signing_request = CertificateParams::default().serialize_request(&key)?.der().to_vec().into();
    let request = EnrolRequest { protocol: PROTOCOL, token: invite.token.clone(), signing_request };

    let mut link = Link::new(Route::new(&invite.address, &invite.authority, None, proxies)?);
    let granted = link
        .call(patience, |channel| async { EnrolmentClient::new(channel).enrol(request.clone()).await })
        .await?;
    let site = Holder::of(&certificate(&granted.pem)?)?.site;
    state.memory.enrolment = Some(Enrolment {
        address: invite.address.clone(),
        authority: invite.authority.clone(),
        certificate: granted.pem,
        token_digest: digest(&invite.token),
    });
    state.save()?;
    tracing::info!("enrolled as {site}");
    Ok(())
}

//! What the log says of a message or an event.

use base64::prelude::{BASE64_STANDARD, Engine};
use prost::Message;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::identity::SiteName;
use crate::wire::report::Body;
use crate::wire::{
    Decision, Doubt, EnrolRequest, Join, Key, Offer, Refusal, RenewRequest, Report, Seed, Share, Standing,
    Stored,
};

/// One line of the log, less its time and hash.
#[derive(Clone, Serialize, Deserialize)]
pub struct AuditEntry {
    pub(super) kind: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) site: Option<SiteName>,
    /// The size of a message in its protobuf encoding.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) bytes: Option<u64>,
    /// The message's hash. It is BLAKE3, because every share is hashed and it is several times as fast as
    /// SHA-256.
    #[serde(skip_serializing_if = "Option::is_none")]
    digest: Option<String>,
    #[serde(default, skip_serializing_if = "Value::is_null")]
    pub(super) content: Value,
}

fn base64(bytes: &[u8]) -> String {
    BASE64_STANDARD.encode(bytes)
}

/// What the log calls a report.
fn kind(report: &Report, is_masked: bool) -> &'static str {
    match report.body {
        None => "poll",
        Some(Body::Join(_)) => "join",
        Some(Body::Key(_)) => "key",
        Some(Body::Share(_)) if is_masked => "masked share",
        Some(Body::Share(_)) => "share",
        Some(Body::Seed(_)) => "seed",
        Some(Body::Stored(_)) => "stored",
        Some(Body::Standing(_)) => "standing",
        Some(Body::Refusal(_)) => "refusal",
    }
}

/// A report's body as JSON. No pattern here has `..`, so a field that is added to a message cannot be left
/// out of the log.
fn content(body: &Body, is_masked: bool) -> Value {
    let doubt_json =
        |doubt @ Doubt { column, kind: _ }: &Doubt| json!({ "column": column, "kind": doubt.kind().key() });
    let doubts_json = |doubts: &[Doubt]| doubts.iter().map(doubt_json).collect::<Value>();
    match body {
        Body::Join(Join { study, plan_digest, columns, doubts, table_has_changed }) => {
            let offer_json = |offer @ Offer { name, content: _, labels, ranks }: &Offer| json!({ "name": name, "content": offer.content().as_str_name(), "labels": labels, "ranks": ranks });
            json!({ "study": study, "plan_digest": plan_digest, "columns": columns.iter().map(offer_json).collect::<Value>(), "doubts": doubts_json(doubts), "table_has_changed": table_has_changed })
        }
        Body::Key(Key { study, epoch, public_key, signature, certificate }) => json!({
            "study": study,
            "epoch": epoch,
            "public_key": base64(public_key),
            "signature": base64(signature),
            "certificate": base64(certificate),
        }),
        Body::Share(Share { attempt, values: _ }) if is_masked => json!({ "attempt": attempt }),
        Body::Share(Share { attempt, values }) => json!({ "attempt": attempt, "values": base64(values) }),
        Body::Seed(Seed { attempt, seed }) => json!({ "attempt": attempt, "seed": base64(seed) }),
        Body::Stored(Stored { study, doubts }) => json!({ "study": study, "doubts": doubts_json(doubts) }),
        Body::Standing(Standing { study, decisions, is_staying }) => {
            let decision_json = |decision @ Decision { id, verdict: _, reason }: &Decision| json!({ "id": id, "verdict": decision.verdict().as_str_name(), "reason": reason });
            let decisions: Value = decisions.iter().map(decision_json).collect();
            json!({ "study": study, "decisions": decisions, "is_staying": is_staying })
        }
        Body::Refusal(Refusal { reason }) => json!({ "reason": reason }),
    }
}

impl AuditEntry {
    /// Something that happened, with its details.
    pub fn event(kind: &str, site: Option<&SiteName>, content: Value) -> Self {
        Self { kind: kind.to_owned(), site: site.cloned(), bytes: None, digest: None, content }
    }

    fn message(kind: &str, site: Option<&SiteName>, message: &impl Message, content: Value) -> Self {
        Self::event(kind, site, content).with_digest(message.encoded_len(), &message.encode_to_vec())
    }

    /// Adds a message's size, and the digest of its `hashed` bytes.
    fn with_digest(self, bytes: usize, hashed: &[u8]) -> Self {
        Self { bytes: Some(bytes as u64), digest: Some(blake3::hash(hashed).to_string()), ..self }
    }

    /// The entry for a report. Of a share only the vector is hashed, which saves copying it.
    fn report(kind: &str, site: Option<&SiteName>, report: &Report, content: Value) -> Self {
        match &report.body {
            Some(Body::Share(share)) => {
                Self::event(kind, site, content).with_digest(report.encoded_len(), &share.values)
            }
            _ => Self::message(kind, site, report, content),
        }
    }

    /// A report that a site sends, whole but for the values of a masked share.
    pub fn sent(report @ Report { protocol, run, body, held_model }: &Report, is_masked: bool) -> Self {
        let mut content = body.as_ref().map_or(json!({}), |body| content(body, is_masked));
        (content["protocol"], content["run"]) = (json!(protocol), json!(run));
        if !held_model.is_empty() {
            content["held_model"] = json!(held_model);
        }
        Self::report(kind(report, is_masked), None, report, content)
    }

    /// A report that the coordinator receives. Its digest is the one in the site's log.
    pub fn received(site: &SiteName, report: &Report) -> Self {
        Self::report(kind(report, false), Some(site), report, Value::Null)
    }

    /// A request to enrol. The token is a secret, so its SHA-256 stands for it.
    pub fn enrolment(request @ EnrolRequest { protocol, token, signing_request }: &EnrolRequest) -> Self {
        let content = json!({
            "protocol": protocol,
            "token_digest": crate::digest(token),
            "signing_request": base64(signing_request),
        });
        Self::message("enrol", None, request, content)
    }

    /// A request for a new certificate.
    pub fn renewal(request @ RenewRequest { protocol, signing_request }: &RenewRequest) -> Self {
        let content = json!({ "protocol": protocol, "signing_request": base64(signing_request) });
        Self::message("renew", None, request, content)
    }
}

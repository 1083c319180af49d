//! Who may connect, and what each failure on the way says.

use std::net::TcpStream;
use std::sync::atomic::Ordering::SeqCst;

use htree_proto::PROTOCOL;
use htree_proto::identity::{provider, trust};
use htree_proto::wire::enrolment_client::EnrolmentClient;
use htree_proto::wire::study_client::StudyClient;
use htree_proto::wire::{EnrolRequest, Key, RenewRequest, Report, instruction, report};
use htree_tests::{HANG, Proxy, QUICK, Running, Sandbox, clinic, eventually, http, reserve_port};
use rcgen::{CertificateParams, DnType, Issuer, KeyPair};
use time::{Duration, OffsetDateTime};
use tonic::Code;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Identity};

/// A lifetime of a certificate, in days, that outlasts any test.
const LONG: i64 = 1000;

/// A coordinator at which `a` has joined and then been killed, and `b` has not enrolled.
fn waiting_study() -> (Sandbox, u16, Running) {
    let sandbox = Sandbox::default();
    let port = sandbox.write("a.csv", clinic(50, 1)).write("b.csv", clinic(50, 2)).study(QUICK, &["a", "b"]);
    let coordinator = sandbox.serve();
    let a = sandbox.agent("a");
    eventually("a has joined", || sandbox.audit_entries("study", "join").len() == 1);
    drop(a);
    (sandbox, port, coordinator)
}

/// A certificate for site `a`'s key, from the authority in `folder`, that ends in so many `days`.
fn certificate(sandbox: &Sandbox, folder: &str, name: &str, days: i64) -> String {
    let key = |path: &str| KeyPair::from_pem(&sandbox.text(path)).unwrap();
    let issuer = Issuer::from_ca_cert_pem(
        &sandbox.text(&format!("{folder}/ca.pem")),
        key(&format!("{folder}/ca.key")),
    )
    .unwrap();
    let mut parameters = CertificateParams::default();
    parameters.distinguished_name.push(DnType::CommonName, name);
    parameters.not_after = OffsetDateTime::now_utc() + Duration::days(days);
    parameters.signed_by(&key("a.state/site.key"), &issuer).unwrap().pem()
}

fn channel(sandbox: &Sandbox, port: u16, certificate: Option<String>) -> Channel {
    let mut tls = ClientTlsConfig::new().ca_certificate(Certificate::from_pem(sandbox.text("study/ca.pem")));
    if let Some(certificate) = certificate {
        tls = tls.identity(Identity::from_pem(certificate, sandbox.text("a.state/site.key")));
    }
    Channel::from_shared(format!("https://127.0.0.1:{port}")).unwrap().tls_config(tls).unwrap().connect_lazy()
}

#[tokio::test]
async fn only_a_sites_own_valid_certificate_is_heard() {
    let (sandbox, port, coordinator) = waiting_study();
    sandbox.run("coordinator init foreign");
    let call = async |channel, protocol| {
        StudyClient::new(channel)
            .exchange(Report { protocol, run: u64::MAX, ..Report::default() })
            .await
            .map(|reply| format!("{:?}", reply.into_inner()))
    };
    let with = |folder, name, days| channel(&sandbox, port, Some(certificate(&sandbox, folder, name, days)));
    assert!(call(with("study", "a", LONG), PROTOCOL).await.unwrap().contains("Welcome"));

    assert_eq!(
        call(channel(&sandbox, port, None), PROTOCOL).await.unwrap_err().code(),
        Code::Unauthenticated
    );
    assert!(
        call(with("foreign", "a", LONG), PROTOCOL).await.is_err()
            && call(with("study", "a", -1), PROTOCOL).await.is_err()
    );
    coordinator.logs("UnknownIssuer");
    coordinator.logs("expired");
    assert!(call(with("study", "b", LONG), PROTOCOL).await.unwrap().contains("revoked or replaced"));
    assert!(
        call(with("study", "a", LONG), PROTOCOL + 1)
            .await
            .unwrap_err()
            .message()
            .contains("install the same release")
    );
    assert!(
        call(Channel::from_shared(format!("http://127.0.0.1:{port}")).unwrap().connect_lazy(), PROTOCOL)
            .await
            .is_err()
    );
}

#[tokio::test]
async fn enrolment_is_limited_in_size_and_rate() {
    let (sandbox, port, _coordinator) = waiting_study();
    // A connection without a certificate lasts only seconds, so each request has its own.
    let client = || EnrolmentClient::new(channel(&sandbox, port, None));
    let request =
        |length| EnrolRequest { protocol: PROTOCOL, token: "x".repeat(length), ..EnrolRequest::default() };
    assert_eq!(client().enrol(request(100_000)).await.unwrap_err().code(), Code::OutOfRange);
    let mut codes = Vec::new();
    for _ in 0..11 {
        codes.push(client().enrol(request(64)).await.unwrap_err().code());
    }
    assert_eq!(codes[9..], [Code::InvalidArgument, Code::ResourceExhausted]);
}

#[test]
fn a_connection_without_a_certificate_is_not_kept_open() {
    let (sandbox, port, _coordinator) = waiting_study();
    let config = rustls::ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(trust(&sandbox.text("study/ca.pem")).unwrap())
        .with_no_client_auth();
    let mut client = rustls::ClientConnection::new(config.into(), "127.0.0.1".try_into().unwrap()).unwrap();
    let mut socket = TcpStream::connect(("127.0.0.1", port)).unwrap();
    socket.set_read_timeout(Some(HANG)).unwrap();
    client.complete_io(&mut socket).unwrap();
    assert!(!client.is_handshaking());
    std::io::copy(&mut socket, &mut std::io::sink()).expect("the coordinator should hang up");
}

#[test]
fn idle_connections_neither_end_a_study_nor_keep_its_sites_out() {
    let (sandbox, page) = (Sandbox::default(), reserve_port());
    let port = sandbox.write("a.csv", clinic(50, 1)).write("b.csv", clinic(50, 2)).study(QUICK, &["a", "b"]);
    let coordinator = sandbox.start_after("ulimit -n 64", &format!("coordinator serve study --http {page}"));
    coordinator.logs("the status page is at");
    let idle = |port| Vec::from_iter((0..100).map(|_| TcpStream::connect(("127.0.0.1", port)).unwrap()));
    let _idle = [port, page].map(idle);
    assert!(http(page, "GET /healthz").contains("200 OK"));
    drop(["a", "b"].map(|site| sandbox.agent(site)).map(Running::succeeds));
    coordinator.succeeds();
}

#[test]
fn a_coordinator_with_a_name_listens_on_both_families() {
    let sandbox = Sandbox::default();
    let listens_on = |folder: &str, host: &str| {
        let folder = htree_coordinator::Folder::init(&sandbox.path(folder), &[host.into()], 1, None).unwrap();
        folder.listen_address().to_string()
    };
    assert_eq!(listens_on("a", "study.example.org"), "[::]:1");
    assert_eq!(listens_on("b", "192.0.2.1"), "0.0.0.0:1");
    assert_eq!(listens_on("c", "localhost"), "127.0.0.1:1");
}

#[tokio::test]
async fn a_site_of_the_first_protocol_can_renew_and_is_told_which_release_to_install() {
    let (sandbox, port, coordinator) = waiting_study();
    let mut client =
        StudyClient::new(channel(&sandbox, port, Some(certificate(&sandbox, "study", "a", LONG))));
    let reply =
        client.exchange(Report { protocol: 1, run: 1, ..Report::default() }).await.unwrap().into_inner();
    let advice = concat!("install release ", env!("CARGO_PKG_VERSION"));
    assert!(matches!(reply.body, Some(instruction::Body::Stop(stop)) if stop.reason.contains(advice)));
    coordinator.logs(advice);

    let key = KeyPair::from_pem(&sandbox.text("a.state/site.key")).unwrap();
    let request = CertificateParams::default().serialize_request(&key).unwrap().der().to_vec();
    client.renew(RenewRequest { protocol: 1, signing_request: request.clone().into() }).await.unwrap();
    let token = htree_proto::invite::Invite::load(&sandbox.path("a.invite")).unwrap().token;
    let request = EnrolRequest { protocol: 1, token, signing_request: request.into() };
    EnrolmentClient::new(channel(&sandbox, port, None)).enrol(request).await.unwrap();
}

#[test]
fn an_invite_works_once_and_revoking_cuts_an_open_connection() {
    let (sandbox, _, coordinator) = waiting_study();
    sandbox.refuses("site-agent --data a.csv --invite a.invite --state thief", &["already been used"]);
    sandbox.refuses("site-agent --data a.csv --invite b.invite", &["belongs to another study or site"]);
    sandbox.run("coordinator invite study b --valid-hours 0");
    sandbox.agent("b").fails(2, &["has expired", "a new one"]);

    // A site whose certificate never reached it asks again with the same key.
    std::fs::remove_file(sandbox.path("a.state/state.json")).unwrap();
    let a = sandbox.agent("a");
    eventually("a has joined again", || sandbox.audit_entries("study", "join").len() == 2);
    sandbox.run("coordinator revoke study a");
    a.fails(2, &["revoked"]);
    sandbox.agent("a").fails(2, &["revoked"]);

    let token = sandbox.text("a.invite").split("token = \"").nth(1).unwrap()[..64].to_owned();
    coordinator.signal("TERM");
    assert!(
        !coordinator.finish().stderr.contains(&token) && !sandbox.text("study/sites.json").contains(&token)
    );
    for secret in ["a.invite", "a.state/site.key", "study/ca.key"] {
        assert_eq!(
            std::os::unix::fs::PermissionsExt::mode(&sandbox.path(secret).metadata().unwrap().permissions())
                & 0o077,
            0
        );
    }
}

#[test]
fn each_hop_that_fails_has_its_own_message() {
    let (sandbox, port, coordinator) = waiting_study();
    let ((proxy, variable), invite) = (Proxy::to(port), sandbox.text("b.invite"));
    let through_proxy = format!("{variable} site-agent --data b.csv --invite b.invite");
    sandbox.write("b.invite", invite.replace("127.0.0.1", "wrong.invalid")).refuses(
        &through_proxy,
        &["not valid for the name wrong.invalid, only for 127.0.0.1, localhost;", "`hosts`"],
    );
    sandbox.run("coordinator init foreign");
    sandbox
        .write("b.invite", invite.replace(&sandbox.text("study/ca.pem"), &sandbox.text("foreign/ca.pem")))
        .refuses(&through_proxy, &["does not come from the invite's authority"]);

    sandbox.write("b.invite", invite.replace("127.0.0.1", "localhost"));
    proxy.refusal.store(403, SeqCst);
    sandbox.refuses(&through_proxy, &["the proxy 127.0.0.1 refused a tunnel", "NO_PROXY"]);
    proxy.refusal.store(407, SeqCst);
    sandbox.refuses(&through_proxy, &["wants a password"]);
    for busy in [408, 429] {
        proxy.refusal.store(busy, SeqCst);
        sandbox.start(&through_proxy).logs(&format!("is busy (status {busy}); trying again"));
    }
    let with_login = through_proxy.replace("http://", r"http://HOSP\ann:s3cr@t#@");
    sandbox.start(&with_login).logs("the proxy 127.0.0.1 is busy");
    let unreadable = sandbox.start(&with_login.replace("#@", "#")).fails(2, &["HTTPS_PROXY cannot be read"]);
    assert!(!unreadable.stderr.contains("s3cr"));
    sandbox.start(&format!("NO_PROXY=localhost {through_proxy}")).logs("enrolled");

    drop(coordinator);
    sandbox
        .start("site-agent --data a.csv --retry-seconds 0")
        .fails(1, &["cannot connect to the coordinator", "--retry-seconds"]);
    let mut state = sandbox.json("a.state/state.json");
    state["enrolment"]["certificate"] = certificate(&sandbox, "study", "a", -1).into();
    sandbox
        .write("a.state/state.json", state.to_string())
        .refuses("site-agent --data a.csv", &["certificate has expired", "new invite"]);
}

#[tokio::test]
async fn a_certificate_is_renewed_for_its_own_key_only_and_pins_survive_that() {
    let (sandbox, port, coordinator) = waiting_study();
    let mut client =
        StudyClient::new(channel(&sandbox, port, Some(certificate(&sandbox, "study", "a", LONG))));
    let other_key = CertificateParams::default().serialize_request(&KeyPair::generate().unwrap()).unwrap();
    let request = RenewRequest { protocol: PROTOCOL, signing_request: other_key.der().to_vec().into() };
    assert_eq!(client.renew(request).await.unwrap_err().code(), Code::PermissionDenied);
    let unsigned = Report {
        protocol: PROTOCOL,
        run: 1,
        body: Some(report::Body::Key(Key::default())),
        ..Report::default()
    };
    assert_eq!(client.exchange(unsigned).await.unwrap_err().code(), Code::PermissionDenied);

    let fingerprint = sandbox.json("study/sites.json")["sites"]["a"]["fingerprint"].clone();
    let mut state = sandbox.json("a.state/state.json");
    state["enrolment"]["certificate"] = certificate(&sandbox, "study", "a", 30).into();
    sandbox
        .write("a.state/state.json", state.to_string())
        .write("pins.toml", format!("peers.a = {fingerprint}"));
    let (a, b) =
        (sandbox.agent("a"), sandbox.start("site-agent --data b.csv --invite b.invite --policy pins.toml"));
    assert!(a.succeeds().stderr.contains("renewed this site's certificate"));
    assert!(!b.succeeds().stderr.contains("renewed"));
    coordinator.succeeds();
    assert_ne!(
        sandbox.json("a.state/state.json")["enrolment"]["certificate"],
        state["enrolment"]["certificate"]
    );
    let renews = (OffsetDateTime::now_utc() + Duration::days(365 - 90)).date();
    let shown = sandbox.status()["sites"][0]["certificate_renews"].clone();
    assert!([renews, renews.previous_day().unwrap()].iter().any(|date| shown == date.to_string()));
}

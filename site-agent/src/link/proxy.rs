//! Which proxy the environment names. A setting that cannot be read is refused, and never quoted, because
//! it may hold a password.

use std::ffi::OsString;

use anyhow::Result;
use base64::prelude::{BASE64_STANDARD, Engine};
use htree_support::mistake;
use hyper_util::client::proxy::matcher::Matcher;
use percent_encoding::percent_decode_str;
use tonic::transport::Uri;

/// The variables that may name a proxy. The first that is set counts.
const VARIABLES: [&str; 4] = ["HTTPS_PROXY", "https_proxy", "ALL_PROXY", "all_proxy"];
/// The variables that may list hosts to dial directly.
const EXCEPTIONS: [&str; 2] = ["NO_PROXY", "no_proxy"];
const DEFAULT_PORT: u16 = 80;

/// The environment's proxy settings. By default there is no proxy.
#[derive(Default)]
pub(crate) struct Proxies {
    /// The name and value of the variable that names the proxy.
    setting: Option<(&'static str, OsString)>,
    exceptions: String,
}

/// An HTTP proxy. It has no `Debug`, so that its password cannot reach a log.
pub(super) struct Proxy {
    pub(super) host: String,
    pub(super) port: u16,
    /// The value of `Proxy-Authorization`.
    pub(super) authorization: Option<String>,
}

/// The name and value of the first of these variables that is set and not empty.
fn first_set(names: &[&'static str]) -> Option<(&'static str, OsString)> {
    names.iter().find_map(|&name| Some((name, std::env::var_os(name).filter(|value| !value.is_empty())?)))
}

impl Proxies {
    pub(crate) fn from_env() -> Self {
        let exceptions = first_set(&EXCEPTIONS).map(|(_, value)| value.to_string_lossy().into_owned());
        Self { setting: first_set(&VARIABLES), exceptions: exceptions.unwrap_or_default() }
    }

    /// The proxy that leads to `address`, unless that is dialled directly.
    pub(super) fn to(&self, address: &Uri) -> Result<Option<Proxy>> {
        // The matcher drops a proxy that it cannot parse, so it is only asked about the exceptions.
        let is_exempt =
            Matcher::builder().all("proxy.invalid").no(&self.exceptions).build().intercept(address).is_none();
        let Some((name, value)) = self.setting.as_ref().filter(|_| !is_exempt) else { return Ok(None) };
        value.to_str().and_then(Proxy::parse).map(Some).ok_or_else(|| {
            mistake!(
                "{name} cannot be read as an http:// proxy; set HTTPS_PROXY=http://[USER:PASSWORD@]HOST:PORT, or add the coordinator to NO_PROXY"
            )
        })
    }
}

impl Proxy {
    /// Reads `[http://][USER:PASSWORD@]HOST[:PORT]`.
    /// All before the last `@` is the user and the password, percent-encoded or as they are typed.
    fn parse(text: &str) -> Option<Self> {
        let rest = match text.trim().split_once("://") {
            Some((scheme, rest)) if !scheme.contains(':') => {
                scheme.eq_ignore_ascii_case("http").then_some(rest)?
            }
            _ => text.trim(),
        };
        let (login, address) =
            rest.rsplit_once('@').map_or((None, rest), |(login, address)| (Some(login), address));
        // Whatever follows the host would be dropped, and the host is then likely to be part of a password.
        let address =
            Some(address.trim_end_matches('/')).filter(|address| !address.contains(['/', '?', '#']))?;
        let uri: Uri = format!("http://{address}").parse().ok()?;
        let host = uri.host().filter(|host| !host.is_empty())?;
        let port = match uri.authority()?.as_str().strip_prefix(host)? {
            "" => DEFAULT_PORT,
            port => port.strip_prefix(':')?.parse().ok()?,
        };
        let authorization = login.map(|login| {
            let (user, password) = login.split_once(':').unwrap_or((login, ""));
            let login: Vec<u8> = percent_decode_str(&format!("{user}:{password}")).collect();
            format!("Basic {}", BASE64_STANDARD.encode(login))
        });
        Some(Self { host: host.trim_matches(['[', ']']).to_owned(), port, authorization })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_login_is_read_as_people_type_it() {
        for (text, host, port, login) in [
            ("http://gate:3128/", "gate", 3128, None),
            (" gate ", "gate", 80, None),
            ("HTTP://ann@[::1]:8", "::1", 8, Some("ann:")),
            (r"http://HOSP\ann:pw@gate:8", "gate", 8, Some(r"HOSP\ann:pw")),
            ("http://ann@hosp:p@s#s/w? ö:100%@gate:8", "gate", 8, Some("ann@hosp:p@s#s/w? ö:100%")),
            ("http://HOSP%5Cann:p%40w@gate:8", "gate", 8, Some(r"HOSP\ann:p@w")),
            ("ann:p://w@gate:8", "gate", 8, Some("ann:p://w")),
        ] {
            let proxy = Proxy::parse(text).unwrap();
            let expected = login.map(|login| format!("Basic {}", BASE64_STANDARD.encode(login)));
            assert_eq!((&*proxy.host, proxy.port, proxy.authorization), (host, port, expected), "{text}");
        }
    }

    #[test]
    fn anything_else_is_unreadable() {
        for text in [
            "http://",
            "http://ann:pw",
            "ann:pw@",
            "ann:p@w#gate:8",
            "gate:99999",
            "ga te:8",
            "socks5://gate:8",
            "http:/gate:8",
        ] {
            assert!(Proxy::parse(text).is_none(), "{text}");
        }
    }
}

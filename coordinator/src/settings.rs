//! `coordinator.toml`: the names and the port by which sites reach the coordinator.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::Path;

use anyhow::Result;
use htree_plan::settings_file;
use htree_support::{files, mistake};
use rustls::pki_types::ServerName;
use serde::Deserialize;

pub(crate) const SETTINGS: &str = "coordinator.toml";
/// The format of the whole study folder, which this file records.
const FORMAT: u32 = 1;

/// The content of `coordinator.toml`.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct CoordinatorSettings {
    format: u32,
    /// The names and addresses by which sites reach this machine. There is at least one.
    pub(crate) hosts: Vec<String>,
    port: u16,
}

fn check_hosts(hosts: &[String]) -> Result<()> {
    match hosts.iter().find(|host| ServerName::try_from(host.as_str()).is_err()) {
        Some(host) => Err(mistake!(
            "{host:?} is no host name or IP address; give one without scheme or port, as in --host study.example.org --port 7443"
        )),
        None if hosts.is_empty() => {
            Err(mistake!("the coordinator has no host name; add one to `hosts` in {SETTINGS}"))
        }
        None => Ok(()),
    }
}

/// The address that `host` stands for, if that is known without looking it up.
fn address_of(host: &str) -> Option<IpAddr> {
    if host == "localhost" { Some(Ipv4Addr::LOCALHOST.into()) } else { host.parse().ok() }
}

impl CoordinatorSettings {
    /// The text of a new settings file.
    pub(crate) fn text(hosts: &[String], port: u16) -> Result<String> {
        check_hosts(hosts)?;
        Ok(format!(
            "format = {FORMAT}\n# The names by which sites reach this machine. New invites use the first.\nhosts = {hosts:?}\nport = {port}\n"
        ))
    }

    /// Reads the settings of the study folder `root`.
    pub(crate) fn load(root: &Path) -> Result<Self> {
        let path = root.join(SETTINGS);
        if !path.exists() {
            return Err(mistake!(
                "{0} is not a study folder; make one with `coordinator init {0}`",
                root.display()
            ));
        }
        let settings: Self = settings_file::parse(&files::read_text(&path)?, &path.display().to_string())?;
        if settings.format != FORMAT {
            return Err(mistake!(
                "{} has format {}, but this release reads format {FORMAT}; install a newer release",
                root.display(),
                settings.format
            ));
        }
        check_hosts(&settings.hosts)?;
        Ok(settings)
    }

    /// Where to listen by default: on loopback if every host is a loopback address, and otherwise on every
    /// address.
    pub(crate) fn listen_address(&self) -> SocketAddr {
        let addresses: Option<Vec<IpAddr>> = self.hosts.iter().map(|host| address_of(host)).collect();
        let address = match addresses {
            Some(known) if known.iter().all(IpAddr::is_loopback) => known[0],
            Some(known) if known.iter().all(IpAddr::is_ipv4) => Ipv4Addr::UNSPECIFIED.into(),
            // A name may have addresses of both families.
            _ => Ipv6Addr::UNSPECIFIED.into(),
        };
        SocketAddr::new(address, self.port)
    }

    /// The address that invites give: `host:port`, with an IPv6 address in brackets.
    pub(crate) fn invite_address(&self) -> String {
        let (host, port) = (&self.hosts[0], self.port);
        if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
    }
}

//! Where the database is, and how to log in to it.

use std::fmt;
use std::net::IpAddr;
use std::path::{Path, PathBuf};

use bluelight_formats::{encoding, text};
use bluelight_mapping::http::tls_config;
use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres_rustls::MakeRustlsConnect;

const EXAMPLE: &str = "write one such as postgresql://bluelight@db1.example.net,db2.example.net/bluelight";

const DEFAULT_PORT: u16 = 5432;

/// The parameters that the driver reads itself.
const PASSED_ON: [&str; 6] = ["application_name", "channel_binding", "dbname", "options", "password", "user"];

/// A PostgreSQL database. Neither it nor its errors ever show the password.
#[derive(Clone)]
pub struct Address {
    /// One for each host. The driver would wait for ever on a host that accepts a connection and says nothing.
    pub(crate) hosts: Vec<Config>,
    pub(crate) tls: MakeRustlsConnect,
    password_file: Option<PathBuf>,
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self.hosts.iter().map(Config::get_hosts)).finish()
    }
}

/// No part of the URL is quoted, since a mistake can put some of the password anywhere in it.
fn unusable(why: impl fmt::Display) -> String {
    format!("the database's URL {why}")
}

impl Address {
    /// Reads a URL in libpq's form, and the files that go with it. A relative path in it starts at `folder`.
    pub fn new(url: &str, password_file: Option<PathBuf>, folder: &Path) -> Result<Self, String> {
        let rest = ["postgresql://", "postgres://"].iter().find_map(|scheme| url.trim().strip_prefix(scheme));
        let rest =
            rest.ok_or_else(|| unusable(format_args!("doesn't start with postgresql://: {EXAMPLE}")))?;
        let (login, rest) = rest.split_at(rest.find('@').map_or(0, |at| at + 1));
        if login.contains(['/', '?']) || rest.contains('@') {
            return Err(unusable("has a stray @, / or ?: in a name or a password, write %40, %2F or %3F"));
        }
        let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (authority, name) = rest.split_once('/').unwrap_or((rest, ""));

        let (mut mode, mut authorities, mut passed_on) = (None, None, Vec::new());
        let (mut host, mut port) = (None, None);
        for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
            match parameter.split_once('=').unwrap_or_default() {
                ("sslmode", "disable") => mode = Some(SslMode::Disable),
                ("sslmode", "require" | "verify-ca" | "verify-full") => mode = Some(SslMode::Require),
                ("sslmode", "allow" | "prefer") | ("sslrootcert", "system") => {}
                ("sslmode", _) => {
                    return Err(unusable("has an unknown sslmode: write verify-full or disable"));
                }
                ("sslrootcert", path) => {
                    let path = text::unescape(path.as_bytes(), b'%');
                    authorities = Some(folder.join(&*String::from_utf8_lossy(&path)));
                }
                ("host", list) => host = Some(list),
                ("port", list) => port = Some(list),
                // A node sets its own deadlines, and always looks for the primary.
                ("connect_timeout" | "target_session_attrs", _) => {}
                (key, _) if PASSED_ON.contains(&key) => passed_on.push(parameter),
                _ => {
                    let known = PASSED_ON.join(", ");
                    return Err(unusable(format_args!(
                        "has a parameter other than host, port, sslmode, sslrootcert, {known}"
                    )));
                }
            }
        }
        let mut shared = parse(&format!("{login}/{name}?{}", passed_on.join("&")))?;
        if shared.get_application_name().is_none() {
            shared.application_name("bluelight");
        }
        let configure = |(host, port): (Host, u16)| {
            let (mut config, is_private) = (shared.clone(), authorities.is_none() && is_this_machine(&host));
            match host {
                Host::Tcp(name) => config.host(name),
                Host::Unix(folder) => config.host_path(folder),
            };
            config.port(port).ssl_mode(mode.unwrap_or(if is_private {
                SslMode::Disable
            } else {
                SslMode::Require
            }));
            config
        };
        let hosts = servers(authority, host, port)?.into_iter().map(configure).collect();
        let address = Self { hosts, tls: tls(authorities.as_deref())?, password_file };
        address.password().map(|_| address)
    }

    /// Read afresh for each connection, so that it can be changed without a restart.
    pub(crate) fn password(&self) -> Result<Option<String>, String> {
        let Some(file) = &self.password_file else { return Ok(None) };
        let text = encoding::read(file, 4096).map_err(|fault| format!("the database's password: {fault}"))?;
        match text.trim_end_matches(['\r', '\n']) {
            "" => Err(format!("the database's password: {} is empty", file.display())),
            password => Ok(Some(password.to_owned())),
        }
    }
}

fn parse(after_scheme: &str) -> Result<Config, String> {
    let config = format!("postgresql://{after_scheme}").parse();
    config.map_err(|_| unusable(format_args!("has a bad port or value: {EXAMPLE}")))
}

/// Each host with its port. As in libpq, the parameters `host` and `port` are lists that replace what the authority
/// gives, and one port serves all hosts. The driver would add them to it instead.
fn servers(authority: &str, host: Option<&str>, port: Option<&str>) -> Result<Vec<(Host, u16)>, String> {
    let given = |key: &str, list: Option<&str>| match list {
        Some(list) => parse(&format!("?{key}={}", list.replace(',', &format!("&{key}=")))),
        None => parse(authority),
    };
    let (hosts, ports) = (given("host", host)?, given("port", port)?);
    let (hosts, ports) = (hosts.get_hosts(), ports.get_ports());
    if hosts.is_empty() {
        return Err(unusable(format_args!("has no host: {EXAMPLE}")));
    } else if ports.len() > 1 && ports.len() != hosts.len() {
        return Err(unusable("needs one port for each host, or one for all"));
    }
    Ok(hosts
        .iter()
        .cloned()
        .zip(ports.iter().copied().cycle().chain(std::iter::repeat(DEFAULT_PORT)))
        .collect())
}

fn is_this_machine(host: &Host) -> bool {
    match host {
        Host::Tcp(name) => name == "localhost" || name.parse().is_ok_and(|ip: IpAddr| ip.is_loopback()),
        Host::Unix(_) => true,
    }
}

/// TLS that always checks the server's certificate and name.
fn tls(authorities: Option<&Path>) -> Result<MakeRustlsConnect, String> {
    let config = tls_config(authorities).map_err(|fault| format!("the database's sslrootcert, {fault}"))?;
    Ok(MakeRustlsConnect::new(config))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(url: &str) -> Result<Address, String> {
        Address::new(url, None, Path::new(""))
    }

    #[test]
    fn each_host_has_its_own_port_and_only_this_machine_goes_without_tls() {
        let url = "postgres://me@db1.example:5433,[::1],%2Frun%2Fpostgresql,192.0.2.1/calls?sslmode=prefer";
        let hosts = read(url).unwrap().hosts;
        let each: Vec<_> = hosts.iter().map(|host| (host.get_ports()[0], host.get_ssl_mode())).collect();
        let (on, off) = (SslMode::Require, SslMode::Disable);
        assert_eq!(each, [(5433, on), (5432, off), (5432, off), (5432, on)]);
        assert!(hosts.iter().all(|host| (host.get_user(), host.get_dbname()) == (Some("me"), Some("calls"))));
        assert_eq!(read("postgresql:///calls?host=/run/postgresql").unwrap().hosts[0].get_ssl_mode(), off);
    }

    #[test]
    fn the_parameters_host_and_port_replace_what_stands_before_the_path() {
        for (url, expected) in [
            ("db1/calls?port=6432", &[("db1", 6432)][..]),
            ("db1:1,db2/calls?port=6432", &[("db1", 6432), ("db2", 6432)]),
            ("/calls?host=db1,::1&port=1,2", &[("db1", 1), ("::1", 2)]),
            ("db0:6432/calls?host=db1,db2", &[("db1", 6432), ("db2", 6432)]),
            ("/calls?host=db1,db2", &[("db1", 5432), ("db2", 5432)]),
        ] {
            let hosts = read(&format!("postgresql://me@{url}")).unwrap().hosts;
            let each: Vec<_> =
                hosts.iter().map(|it| (it.get_hosts().to_vec(), it.get_ports().to_vec())).collect();
            let one = |&(name, port): &(&str, u16)| (vec![Host::Tcp(name.into())], vec![port]);
            assert_eq!(each, expected.iter().map(one).collect::<Vec<_>>(), "{url}");
        }
        for url in ["db1/calls?port=1,2", "/calls?host=a,b,c&port=1,2", "db1/calls?port=x"] {
            assert!(read(&format!("postgresql://{url}")).unwrap_err().contains("port"), "{url}");
        }
    }

    #[test]
    fn no_mistake_shows_the_password() {
        for url in [
            "postgres://me:hunter2@db:x/calls",
            "postgres://me:a@hunter2@db/calls",
            "postgres://me:a/hunter2@db/calls",
            "postgres://me:hunter2/calls",
            "postgres://db/calls?password=a&hunter2=b",
            "postgres://me:hunter2@/calls",
            "host=db password=hunter2",
        ] {
            assert!(!read(url).unwrap_err().contains("hunter2"), "{url}");
        }
        assert!(!format!("{:?}", read("postgres://me:hunter2@db/calls").unwrap()).contains("hunter2"));
    }
}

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

/// The parameters that the driver reads itself.
const PASSED_ON: [&str; 8] =
    ["application_name", "channel_binding", "dbname", "host", "options", "password", "port", "user"];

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
        let (hosts, name) = rest.split_once('/').unwrap_or((rest, ""));

        let (mut mode, mut authorities, mut passed_on) = (None, None, Vec::new());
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
                // A node sets its own deadlines, and always looks for the primary.
                ("connect_timeout" | "target_session_attrs", _) => {}
                (key, _) if PASSED_ON.contains(&key) => passed_on.push(parameter),
                _ => {
                    let known = PASSED_ON.join(", ");
                    return Err(unusable(format_args!(
                        "has a parameter other than sslmode, sslrootcert, {known}"
                    )));
                }
            }
        }
        let configure = |host| {
            let url = format!("postgresql://{login}{host}/{name}?{}", passed_on.join("&"));
            let config = url.parse().ok().filter(|config: &Config| !config.get_hosts().is_empty());
            let mut config = config
                .ok_or_else(|| unusable(format_args!("has no host, or a bad port or value: {EXAMPLE}")))?;
            let is_private = authorities.is_none() && config.get_hosts().iter().all(is_this_machine);
            config.ssl_mode(mode.unwrap_or(if is_private { SslMode::Disable } else { SslMode::Require }));
            if config.get_application_name().is_none() {
                config.application_name("bluelight");
            }
            Ok(config)
        };
        let hosts = hosts.split(',').map(configure).collect::<Result<_, String>>()?;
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

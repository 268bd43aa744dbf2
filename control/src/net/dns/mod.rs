//! Finds a destination's servers (RFC 3263): NAPTR, then SRV, then addresses.

mod answers;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use bluelight_sip::{Destination, Server, Transport};
use futures_util::future::join_all;
use hickory_resolver::proto::rr::{RData, RecordType};

use crate::throttle::Throttle;
use answers::{Answers, Effort, Question};

/// How long one unanswered question delays the first call to a name, if other records lead to a server.
const PATIENCE: Duration = Duration::from_millis(600);

/// How much longer IPv6 addresses are awaited once there are IPv4 ones (RFC 8305 section 3).
const SECOND_FAMILY: Duration = Duration::from_millis(50);

static UNRESOLVED: Throttle = Throttle::new(Duration::from_secs(1));

/// The most SRV records followed for one destination.
const MAX_TARGETS: usize = 8;

/// Each transport's NAPTR service and SRV prefix, the preferred first (RFC 6881, SP-30).
const SERVICES: [(Transport, &str, &str); 3] = [
    (Transport::Tls, "SIPS+D2T", "_sips._tcp"),
    (Transport::Tcp, "SIP+D2T", "_sip._tcp"),
    (Transport::Udp, "SIP+D2U", "_sip._udp"),
];

/// The servers behind one SRV record.
#[derive(Clone, Debug)]
struct Choice {
    /// Lower goes first: the transport's place, then the record's priority.
    rank: (usize, u16),
    weight: u16,
    servers: Vec<Server>,
}

pub(crate) struct Resolver {
    answers: Arc<Answers>,
    /// Whether addresses come from the system's resolver first.
    uses_system: bool,
}

impl Resolver {
    /// With no name servers, the system's are used.
    pub fn new(mut name_servers: Vec<SocketAddr>) -> Arc<Self> {
        let uses_system = name_servers.is_empty();
        if uses_system && let Ok((config, _)) = hickory_resolver::system_conf::read_system_conf() {
            name_servers.extend(config.name_servers().iter().map(|server| SocketAddr::new(server.ip, 53)));
        }
        Arc::new(Self { answers: Answers::new(&name_servers), uses_system })
    }

    /// The servers in the order to try them.
    pub async fn resolve(self: Arc<Self>, to: Destination) -> Vec<Server> {
        for effort in [Effort::Within(PATIENCE), Effort::LastResort] {
            let choices = self.choices(&to, effort).await;
            if !choices.is_empty() {
                return in_order(choices);
            }
        }
        if UNRESOLVED.allows() {
            tracing::warn!(host = ?to.host, "a name has no address");
        }
        Vec::new()
    }

    /// The questions that don't depend on each other are asked together, so that their delays don't add up.
    async fn choices(&self, to: &Destination, effort: Effort) -> Vec<Choice> {
        let has_services = to.port.is_none() && &*to.host != "localhost";
        let usual =
            SERVICES.iter().filter(|(it, ..)| has_services && to.transport.is_none_or(|only| only == *it));
        let usual =
            usual.map(|(transport, _, prefix)| (*transport, format!("{prefix}.{}", to.host))).collect();
        let by_naptr = async {
            let is_asked = has_services && to.transport.is_none();
            let services = if is_asked { self.services(&to.host, effort).await } else { Vec::new() };
            self.by_srv(services, effort).await
        };
        let by_address = async {
            let servers =
                self.addresses(&to.host, effort).await.into_iter().map(|ip| to.server_at(ip)).collect();
            Choice { rank: (0, 0), weight: 0, servers }
        };
        let (by_naptr, by_srv, by_address) = tokio::join!(by_naptr, self.by_srv(usual, effort), by_address);
        let by_address = Vec::from_iter(Some(by_address).filter(|choice| !choice.servers.is_empty()));
        [by_naptr, by_srv].into_iter().find(|choices| !choices.is_empty()).unwrap_or(by_address)
    }

    /// The SRV names that NAPTR records give, each with its transport.
    async fn services(&self, host: &str, effort: Effort) -> Vec<(Transport, String)> {
        let mut offered = Vec::new();
        for record in self.answers.get(host, Question::Records(RecordType::NAPTR), effort).await {
            if let RData::NAPTR(naptr) = record
                && let Some((transport, ..)) =
                    SERVICES.iter().find(|(_, name, _)| naptr.services.eq_ignore_ascii_case(name.as_bytes()))
            {
                offered.push(((naptr.order, naptr.preference), *transport, naptr.replacement.to_ascii()));
            }
        }
        offered.sort_by_key(|(rank, ..)| *rank);
        offered.into_iter().take(MAX_TARGETS).map(|(_, transport, name)| (transport, name)).collect()
    }

    async fn by_srv(&self, services: Vec<(Transport, String)>, effort: Effort) -> Vec<Choice> {
        let choices = services.into_iter().enumerate().map(|(place, (transport, name))| async move {
            let mut targets = Vec::new();
            for record in self.answers.get(&name, Question::Records(RecordType::SRV), effort).await {
                // RFC 2782: the target "." says that there is no such service.
                if let RData::SRV(srv) = record
                    && !srv.target.is_root()
                {
                    targets.push(srv);
                }
            }
            targets.sort_by_key(|srv| srv.priority);
            let choices = targets.into_iter().take(MAX_TARGETS).map(|srv| async move {
                let addresses = self.addresses(&srv.target.to_ascii(), effort).await.into_iter();
                let servers =
                    addresses.map(|ip| Server { transport, address: SocketAddr::new(ip, srv.port) });
                Choice { rank: (place, srv.priority), weight: srv.weight, servers: servers.collect() }
            });
            join_all(choices).await
        });
        join_all(choices).await.into_iter().flatten().filter(|choice| !choice.servers.is_empty()).collect()
    }

    async fn addresses(&self, host: &str, effort: Effort) -> Vec<IpAddr> {
        let get = |question, effort| self.answers.get(host, question, effort);
        let mut records = if self.uses_system { get(Question::System, effort).await } else { Vec::new() };
        if records.is_empty() {
            let [v4, v6] = [RecordType::A, RecordType::AAAA].map(Question::Records);
            (records, _) = tokio::join!(get(v4, effort), get(v6, Effort::Within(Duration::ZERO)));
            let effort = if records.is_empty() { effort } else { Effort::Within(SECOND_FAMILY) };
            records.extend(get(v6, effort).await);
        }
        records.iter().filter_map(RData::ip_addr).collect()
    }
}

/// By rank, and within a rank at random in proportion to weight (RFC 2782).
fn in_order(choices: Vec<Choice>) -> Vec<Server> {
    let draw = |choice: &Choice| -fastrand::f64().ln() / (f64::from(choice.weight) + 0.01);
    let mut drawn: Vec<_> = choices.into_iter().map(|choice| (draw(&choice), choice)).collect();
    drawn.sort_by(|a, b| a.1.rank.cmp(&b.1.rank).then(a.0.total_cmp(&b.0)));
    drawn.into_iter().flat_map(|(_, choice)| choice.servers).collect()
}

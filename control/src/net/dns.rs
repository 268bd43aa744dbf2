//! Finds a destination's servers (RFC 3263): NAPTR, then SRV, then addresses.

use std::collections::HashMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use simple_dns::rdata::RData;
use simple_dns::{CLASS, Name, Packet, PacketFlag, Question, RCODE, TYPE};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket, lookup_host};
use tokio::time::timeout;

use crate::flow::{Destination, Server, Transport};

/// For one name server to answer one question, the first and the second time that it is asked.
const PATIENCE: [Duration; 2] = [Duration::from_millis(400), Duration::from_millis(1200)];

/// The shortest and longest times for which an answer is fresh, whatever its records say.
const FRESH: (u32, u32) = (1, 300);

const MAX_CACHED: usize = 4096;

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

#[derive(Default)]
struct Entry {
    known: Mutex<Option<(Instant, Vec<Choice>)>>,
    /// Held by the one task that is asking.
    asking: tokio::sync::Mutex<()>,
}

/// Once a name has resolved, no call waits for DNS again: a stale answer is used while a new one is fetched,
/// and for as long as none can be.
pub(crate) struct Resolver {
    name_servers: Vec<SocketAddr>,
    /// Whether addresses come from the system's resolver, which also reads the hosts file.
    uses_system: bool,
    cache: Mutex<HashMap<Destination, Arc<Entry>>>,
}

impl Resolver {
    /// With no name servers, the system's are used.
    pub fn new(mut name_servers: Vec<SocketAddr>) -> Arc<Self> {
        let uses_system = name_servers.is_empty();
        if uses_system {
            let text = std::fs::read_to_string("/etc/resolv.conf").unwrap_or_default();
            let addresses =
                text.lines().filter_map(|line| line.strip_prefix("nameserver")?.trim().parse().ok());
            name_servers.extend(addresses.map(|address| SocketAddr::new(address, 53)));
        }
        Arc::new(Self { name_servers, uses_system, cache: Mutex::default() })
    }

    /// The servers in the order to try them.
    pub async fn resolve(self: Arc<Self>, destination: Destination) -> Vec<Server> {
        let entry = {
            let mut cache = self.cache.lock();
            if cache.len() >= MAX_CACHED {
                cache.retain(|_, entry| entry.is_fresh());
            }
            Arc::clone(cache.entry(destination.clone()).or_default())
        };
        let has_servers = entry.known.lock().as_ref().is_some_and(|(_, choices)| !choices.is_empty());
        if !has_servers {
            self.refresh(&destination, &entry).await;
        } else if !entry.is_fresh() && entry.asking.try_lock().is_ok() {
            let entry = Arc::clone(&entry);
            tokio::spawn(async move { self.refresh(&destination, &entry).await });
        }
        let choices = entry.known.lock().as_ref().map(|(_, choices)| choices.clone());
        in_order(choices.unwrap_or_default())
    }

    async fn refresh(&self, destination: &Destination, entry: &Entry) {
        let _asking = entry.asking.lock().await;
        if entry.is_fresh() {
            return;
        }
        let mut lookup = Lookup { resolver: self, lifetime: FRESH.1, unanswered: false };
        let mut choices = lookup.choices(destination).await;
        let mut known = entry.known.lock();
        if choices.is_empty() {
            tracing::warn!(host = %destination.host, "a centre's name has no address");
            (choices, lookup.lifetime) = (known.take().map(|(_, last)| last).unwrap_or_default(), FRESH.0);
        }
        *known = Some((Instant::now() + Duration::from_secs(lookup.lifetime.max(FRESH.0).into()), choices));
    }
}

impl Entry {
    fn is_fresh(&self) -> bool {
        self.known.lock().as_ref().is_some_and(|(until, _)| *until > Instant::now())
    }
}

/// By rank, and within a rank at random in proportion to weight (RFC 2782).
fn in_order(choices: Vec<Choice>) -> Vec<Server> {
    let draw = |choice: &Choice| -fastrand::f64().ln() / (f64::from(choice.weight) + 0.01);
    let mut drawn: Vec<_> = choices.into_iter().map(|choice| (draw(&choice), choice)).collect();
    drawn.sort_by(|a, b| a.1.rank.cmp(&b.1.rank).then(a.0.total_cmp(&b.0)));
    drawn.into_iter().flat_map(|(_, choice)| choice.servers).collect()
}

struct Lookup<'a> {
    resolver: &'a Resolver,
    /// The shortest TTL so far.
    lifetime: u32,
    /// No name server answered, so further questions would only delay the call.
    unanswered: bool,
}

impl Lookup<'_> {
    async fn choices(&mut self, to: &Destination) -> Vec<Choice> {
        let mut choices = Vec::new();
        if to.port.is_none() && &*to.host != "localhost" {
            for (place, (transport, name)) in self.services(to).await.into_iter().enumerate() {
                for record in self.ask(&name, TYPE::SRV).await.into_iter().take(MAX_TARGETS) {
                    let RData::SRV(srv) = record else { continue };
                    let addresses = self.addresses(&srv.target.to_string()).await.into_iter();
                    let servers =
                        addresses.map(|ip| Server { transport, address: SocketAddr::new(ip, srv.port) });
                    choices.push(Choice {
                        rank: (place, srv.priority),
                        weight: srv.weight,
                        servers: servers.collect(),
                    });
                }
            }
        }
        if choices.is_empty() {
            let servers = self.addresses(&to.host).await.into_iter().map(|ip| to.server_at(ip)).collect();
            choices.push(Choice { rank: (0, 0), weight: 0, servers });
        }
        choices.retain(|choice| !choice.servers.is_empty());
        choices
    }

    /// The SRV names to ask for, each with its transport.
    async fn services(&mut self, to: &Destination) -> Vec<(Transport, String)> {
        let mut offered = Vec::new();
        if to.transport.is_none() {
            for record in self.ask(&to.host, TYPE::NAPTR).await {
                let RData::NAPTR(naptr) = record else { continue };
                let service = SERVICES
                    .iter()
                    .find(|(_, name, _)| naptr.services.to_string().eq_ignore_ascii_case(name));
                offered.extend(
                    service.map(|found| {
                        ((naptr.order, naptr.preference), found.0, naptr.replacement.to_string())
                    }),
                );
            }
        }
        if offered.is_empty() {
            let wanted =
                SERVICES.iter().filter(|(transport, ..)| to.transport.is_none_or(|only| only == *transport));
            return wanted
                .map(|(transport, _, prefix)| (*transport, format!("{prefix}.{}", to.host)))
                .collect();
        }
        offered.sort_by_key(|(rank, ..)| *rank);
        offered.into_iter().take(MAX_TARGETS).map(|(_, transport, name)| (transport, name)).collect()
    }

    async fn addresses(&mut self, host: &str) -> Vec<IpAddr> {
        if self.resolver.uses_system {
            self.lifetime = self.lifetime.min(30);
            return lookup_host((host, 0)).await.into_iter().flatten().map(|address| address.ip()).collect();
        }
        let records = [self.ask(host, TYPE::A).await, self.ask(host, TYPE::AAAA).await].concat();
        let address = |record| match record {
            RData::A(a) => Some(Ipv4Addr::from_bits(a.address).into()),
            RData::AAAA(a) => Some(Ipv6Addr::from_bits(a.address).into()),
            _ => None,
        };
        records.into_iter().filter_map(address).collect()
    }

    async fn ask(&mut self, name: &str, kind: TYPE) -> Vec<RData<'static>> {
        let mut query = Packet::new_query(fastrand::u16(..));
        query.set_flags(PacketFlag::RECURSION_DESIRED);
        query
            .questions
            .extend(Name::new(name).map(|name| Question::new(name, kind.into(), CLASS::IN.into(), false)));
        let bytes = query.build_bytes_vec().ok().filter(|_| !self.unanswered && !query.questions.is_empty());
        let Some(bytes) = bytes else { return Vec::new() };
        let servers = &self.resolver.name_servers;
        for attempt in 0..PATIENCE.len() * servers.len() {
            let (patience, server) = (PATIENCE[attempt / servers.len()], servers[attempt % servers.len()]);
            let Ok(Ok(reply)) = timeout(patience, exchange(server, &bytes)).await else { continue };
            let is_final = |reply: &Packet| matches!(reply.rcode(), RCODE::NoError | RCODE::NameError);
            if let Some(reply) =
                Packet::parse(&reply).ok().filter(|reply| reply.id() == query.id() && is_final(reply))
            {
                self.lifetime = reply.answers.iter().map(|record| record.ttl).fold(self.lifetime, u32::min);
                return reply.answers.into_iter().map(|record| record.rdata.into_owned()).collect();
            }
        }
        self.unanswered = true;
        Vec::new()
    }
}

/// Asks over UDP, and again over TCP if the answer was cut short.
async fn exchange(server: SocketAddr, query: &[u8]) -> io::Result<Vec<u8>> {
    let any: IpAddr =
        if server.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let (socket, mut reply) = (UdpSocket::bind((any, 0)).await?, Vec::with_capacity(4096));
    socket.connect(server).await?;
    socket.send(query).await?;
    socket.recv_buf(&mut reply).await?;
    if simple_dns::header_buffer::has_flags(&reply, PacketFlag::TRUNCATION).unwrap_or(false) {
        let mut stream = TcpStream::connect(server).await?;
        stream.write_all(&[&(query.len() as u16).to_be_bytes(), query].concat()).await?;
        reply = vec![0; stream.read_u16().await?.into()];
        stream.read_exact(&mut reply).await?;
    }
    Ok(reply)
}

//! The same dialogs go through the relay and through Kamailio as a plain record-routing proxy. Each request within
//! them must reach the same place with the same Request-URI and Route, or the difference must be explained here.

use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use bluelight_bench::lab::Namespace;
use bluelight_sip::{Address, Draft, Message, Name, Status};
use bluelight_testkit::{Daemon, Kamailio, eventually, has_program, is_root};

use crate::control::{BINARY, Control, Folder};

const PROXY: &str = "127.0.0.1:5060";

/// Everyone who might get a request.
const PLACES: [(&str, &str); 7] = [
    ("caller", "127.0.0.2:5070"),
    ("centre", "127.0.0.3:5070"),
    ("near proxy", "127.0.0.4:5070"),
    ("far proxy", "127.0.0.5:5070"),
    ("elsewhere", "127.0.0.6:5070"),
    ("localhost", "127.0.0.1:5071"),
    ("third party", "127.0.0.7:5070"),
];

fn address(place: &str) -> &'static str {
    PLACES.iter().find(|(name, _)| *name == place).unwrap().1
}

#[derive(Clone, Copy)]
struct Dialog {
    name: &'static str,
    /// Who passes the caller's messages to the proxy, and the Record-Route that it adds.
    near: Option<Option<&'static str>>,
    /// The Record-Route that is added beyond the proxy.
    far: Option<&'static str>,
    /// The caller's Via and Contact, and the centre's Contact.
    caller: &'static str,
    centre: &'static str,
    /// Who moves elsewhere by an UPDATE, and whether by its request.
    moves: Option<(&'static str, bool)>,
    /// What the sender does to each request within the call.
    edit: fn(&mut String, &mut Vec<String>),
    /// Where the relay sends the caller's and the centre's requests, if not where Kamailio does, and why.
    differs: Option<([&'static str; 2], &'static str)>,
}

const PLAIN: Dialog = Dialog {
    name: "plain",
    near: None,
    far: None,
    caller: "127.0.0.2:5070",
    centre: "127.0.0.3:5070",
    moves: None,
    edit: |_, _| {},
    differs: None,
};

const DIALOGS: [Dialog; 16] = [
    PLAIN,
    Dialog { name: "a proxy that did not record-route", near: Some(None), ..PLAIN },
    Dialog {
        name: "loose routers on both sides",
        near: Some(Some("<sip:127.0.0.4:5070;lr>")),
        far: Some("<sip:127.0.0.5:5070;lr>"),
        ..PLAIN
    },
    Dialog {
        name: "strict routers on both sides",
        near: Some(Some("<sip:127.0.0.4:5070>")),
        far: Some("<sip:127.0.0.5:5070>"),
        ..PLAIN
    },
    Dialog { name: "a router with a name", far: Some("<sip:localhost:5071;lr>"), ..PLAIN },
    Dialog { name: "a Contact at another host", centre: "127.0.0.6:5070", ..PLAIN },
    Dialog { name: "a Contact with a name", centre: "localhost:5071", ..PLAIN },
    Dialog { name: "the caller moves by a request", moves: Some(("caller", true)), ..PLAIN },
    Dialog { name: "the caller moves by a response", moves: Some(("caller", false)), ..PLAIN },
    Dialog { name: "the centre moves by a request", moves: Some(("centre", true)), ..PLAIN },
    Dialog { name: "the centre moves by a response", moves: Some(("centre", false)), ..PLAIN },
    Dialog {
        name: "the senders route strictly",
        edit: |uri, routes| {
            routes.push(format!("<{uri}>"));
            *uri = Address::parse(&routes.remove(0)).uri.to_owned();
        },
        ..PLAIN
    },
    Dialog { name: "Route changes case", edit: |_, routes| routes[0].make_ascii_lowercase(), ..PLAIN },
    Dialog {
        name: "a Contact at which nothing listens",
        centre: "127.0.0.99:5070",
        differs: Some((["centre", "caller"], "the relay falls back to the address that answered")),
        ..PLAIN
    },
    Dialog {
        name: "a caller behind a NAT",
        caller: "10.0.0.5:5070",
        differs: Some((
            ["centre", "caller"],
            "Kamailio needs its nathelper module to reach a private Contact",
        )),
        ..PLAIN
    },
    Dialog {
        name: "a Request-URI that neither end announced",
        edit: |uri, _| *uri = "sip:x@127.0.0.7:5070".to_owned(),
        differs: Some((["centre", "caller"], "the relay's Route leads only to the call's other end")),
        ..PLAIN
    },
];

/// Where a request arrived, its Request-URI and its Route.
type Delivery = Option<(&'static str, String, Vec<String>)>;

struct Lab {
    sockets: Vec<UdpSocket>,
    requests: u32,
}

impl Lab {
    fn new(namespace: &Namespace) -> Self {
        let bind =
            |(_, address): &(&str, &str)| namespace.udp(address.parse::<SocketAddr>().unwrap()).unwrap();
        let sockets: Vec<_> = PLACES.iter().map(bind).collect();
        sockets.iter().for_each(|socket| socket.set_nonblocking(true).unwrap());
        Self { sockets, requests: 0 }
    }

    fn send(&self, from: &str, bytes: &[u8]) {
        self.sockets[PLACES.iter().position(|(name, _)| *name == from).unwrap()]
            .send_to(bytes, PROXY)
            .unwrap();
    }

    /// The next message that is `wanted`, and who got it.
    fn catch(&self, wanted: impl Fn(&Message) -> bool) -> Option<(&'static str, Message)> {
        let (began, mut buffer) = (Instant::now(), [0; 4096]);
        while began.elapsed() < Duration::from_secs(3) {
            for ((place, _), socket) in PLACES.iter().zip(&self.sockets) {
                while let Ok(length) = socket.recv(&mut buffer) {
                    let message = Message::parse(buffer[..length].to_vec().into()).unwrap();
                    if wanted(&message) {
                        return Some((place, message));
                    }
                }
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        None
    }

    /// A request of `dialog` from one of its ends, as the proxy gets it, and who sends it there.
    fn request(
        &mut self,
        dialog: &Dialog,
        end: &str,
        method: &str,
        uri: &str,
    ) -> (Draft<'static>, &'static str) {
        self.requests += 1;
        let (is_caller, number, mut request) = (end == "caller", self.requests, Draft::request(method, uri));
        let router = if is_caller {
            dialog.near.filter(|route| route.is_some() || method == "INVITE").map(|_| "near proxy")
        } else {
            dialog.far.map(|_| "far proxy")
        };
        let own = if is_caller { dialog.caller } else { address("centre") };
        for via in router.map(address).into_iter().chain([own]) {
            request.add(Name::Via, format_args!("SIP/2.0/UDP {via};branch=z9hG4bK{number};rport"));
        }
        let (caller, centre) = ("<sip:a@example.net>;tag=a", "<urn:service:sos>;tag=b");
        request.add(Name::From, if is_caller { caller } else { centre });
        request.add(
            Name::To,
            if method == "INVITE" {
                "<urn:service:sos>"
            } else if is_caller {
                centre
            } else {
                caller
            },
        );
        request.add(Name::CallId, dialog.name.replace(' ', "-")).add(Name::MaxForwards, 70);
        request.add(
            Name::CSeq,
            format_args!("{} {method}", if method == "INVITE" || method == "ACK" { 1 } else { number }),
        );
        (request, router.unwrap_or(if is_caller { "caller" } else { "centre" }))
    }

    /// Sets the dialog up, and says what became of an ACK, an INFO from the centre, and a BYE.
    fn run(&mut self, dialog: &Dialog) -> [Delivery; 3] {
        println!("{}", dialog.name);
        let is_its = |message: &Message, method| {
            message.call_id() == dialog.name.replace(' ', "-") && message.is(method)
        };
        let mut contacts = [dialog.caller, dialog.centre].map(|host| format!("sip:ua@{host}"));
        let (mut invite, sender) = self.request(dialog, "caller", "INVITE", "urn:service:sos");
        invite
            .add(Name::Contact, format_args!("<{}>", contacts[0]))
            .set_all(Name::RecordRoute, dialog.near.flatten());
        self.send(sender, &invite.finish());
        let (_, invite) = self.catch(|it| is_its(it, "INVITE") && it.status().is_none()).unwrap();
        let mut answer = Draft::response(&invite, Status::OK, "b");
        answer.set_all(Name::RecordRoute, dialog.far.into_iter().chain(invite.list(Name::RecordRoute)));
        self.send("centre", &answer.add(Name::Contact, format_args!("<{}>", contacts[1])).finish());
        let (_, answer) = self.catch(|it| is_its(it, "INVITE") && it.status() == Some(Status::OK)).unwrap();

        // Each end's route set, less the routers that a request has already passed.
        let mut from_caller: Vec<_> = answer.list(Name::RecordRoute).map(str::to_owned).collect();
        from_caller.reverse();
        from_caller.drain(..usize::from(dialog.near.flatten().is_some()));
        let route_sets = [from_caller, invite.list(Name::RecordRoute).map(str::to_owned).collect()];
        let mut exchange = |end: usize, method: &'static str, contacts: &[String; 2]| -> Delivery {
            let (mut uri, mut routes) = (contacts[1 - end].clone(), route_sets[end].clone());
            (dialog.edit)(&mut uri, &mut routes);
            let moved = |name| dialog.moves.is_some_and(|(who, _)| who == name && method == "UPDATE");
            let contact = |end: usize| match moved(["caller", "centre"][end]) {
                true => format!("<sip:ua@{}>", address("elsewhere")),
                false => format!("<{}>", contacts[end]),
            };
            let (mut request, sender) = self.request(dialog, ["caller", "centre"][end], method, &uri);
            self.send(
                sender,
                &request.set_all(Name::Route, routes).add(Name::Contact, contact(end)).finish(),
            );
            let (place, request) = self.catch(|it| is_its(it, method) && it.status().is_none())?;
            if method != "ACK" {
                self.send(
                    place,
                    &Draft::response(&request, Status::OK, "").add(Name::Contact, contact(1 - end)).finish(),
                );
                self.catch(|it| is_its(it, method) && it.status() == Some(Status::OK)).unwrap();
            }
            Some((place, request.uri().to_owned(), request.list(Name::Route).map(str::to_owned).collect()))
        };
        let ack = exchange(0, "ACK", &contacts);
        if let Some((who, by_request)) = dialog.moves {
            let mover = usize::from(who == "centre");
            exchange(if by_request { mover } else { 1 - mover }, "UPDATE", &contacts).unwrap();
            contacts[mover] = format!("sip:ua@{}", address("elsewhere"));
        }
        [ack, exchange(1, "INFO", &contacts), exchange(0, "BYE", &contacts)]
    }
}

fn through_kamailio(folder: &Folder) -> Vec<[Delivery; 3]> {
    let namespace = Namespace::new().unwrap();
    let mut command = namespace.command("kamailio");
    command.args(["-DD", "-E", "-l", &format!("udp:{PROXY}"), "-f"]);
    command.arg(folder.write("kamailio.cfg", include_str!("kamailio.cfg")).path("kamailio.cfg"));
    let (_kamailio, mut lab) =
        (Kamailio(Daemon::spawn(command.arg("-Y").arg(folder.path("")))), Lab::new(&namespace));
    eventually("Kamailio to answer", || {
        let (mut options, sender) = lab.request(&PLAIN, "caller", "OPTIONS", "sip:127.0.0.1");
        lab.send(sender, &options.set(Name::To, "<sip:127.0.0.1>").finish());
        lab.catch(|message| message.is("OPTIONS")).is_some()
    });
    DIALOGS.iter().map(|dialog| lab.run(dialog)).collect()
}

#[test]
fn requests_within_a_call_go_where_kamailio_sends_them() {
    if !is_root() || !has_program("kamailio") {
        return;
    }
    let (namespace, folder) = (Namespace::new().unwrap(), Folder::new());
    let config = folder.configure(&format!("sip:psap@{}", address("centre")), "").path("bluelight.toml");
    let _control =
        Control::start(namespace.command(BINARY).args(["control", "--sip", PROXY, "--config"]).arg(config));
    let mut lab = Lab::new(&namespace);
    for (dialog, theirs) in DIALOGS.iter().zip(through_kamailio(&folder)) {
        let ours = lab.run(dialog);
        println!("  relay    {ours:?}\n  Kamailio {theirs:?}");
        let places = ours.each_ref().map(|delivery| delivery.as_ref().unwrap().0);
        match dialog.differs {
            None => assert_eq!(ours, theirs, "{}", dialog.name),
            Some(([onward, back], why)) => {
                assert_eq!(places, [onward, back, onward], "{}", dialog.name);
                assert_ne!(ours, theirs, "{} no longer differs because {why}", dialog.name);
            }
        }
    }
}

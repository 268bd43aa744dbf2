//! UDP, TCP and TLS, on both sides.

use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;

use bluelight_sip::Name;
use bluelight_testkit::eventually;
use rustls::pki_types::PrivateKeyDer;
use rustls::{ClientConfig, ClientConnection, RootCertStore, ServerConfig, ServerConnection, StreamOwned};

use crate::control::{Control, Folder, OPERATOR, SOS, WEST};
use crate::phone::{Phone, Wire};
use crate::sockets::{Duplex, PATIENCE, Stream, centre, http};

const TLS_KEYS: &str = "sip_tls = '127.0.0.1:0'\nhttps = '127.0.0.1:0'\n\
    tls_certificate = 'own.pem'\ntls_key = 'own.key'\ntls_ca = 'own.pem'";

/// A certificate for `name`, which the relay both shows and trusts.
struct Certificate(Arc<ClientConfig>, Arc<ServerConfig>);

impl Certificate {
    #[allow(deprecated, reason = "ring is the provider that the product has")]
    fn new(folder: &Folder, name: &str) -> Self {
        let made = rcgen::generate_simple_self_signed([name.to_owned()]).unwrap();
        folder.write("own.pem", made.cert.pem()).write("own.key", made.signing_key.serialize_pem());
        let (provider, mut roots) =
            (Arc::new(rustls::crypto::ring::default_provider()), RootCertStore::empty());
        roots.add(made.cert.der().clone()).unwrap();
        let client =
            ClientConfig::builder_with_provider(Arc::clone(&provider)).with_safe_default_protocol_versions();
        let server = ServerConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        let key = PrivateKeyDer::try_from(made.signing_key.serialize_der()).unwrap();
        let server =
            server.unwrap().with_no_client_auth().with_single_cert(vec![made.cert.der().clone()], key);
        Self(
            client.unwrap().with_root_certificates(roots).with_no_client_auth().into(),
            server.unwrap().into(),
        )
    }

    fn client(&self, stream: TcpStream) -> impl Duplex + use<> {
        StreamOwned::new(
            ClientConnection::new(Arc::clone(&self.0), "127.0.0.1".try_into().unwrap()).unwrap(),
            stream,
        )
    }

    fn server(&self, stream: TcpStream) -> impl Duplex + use<> {
        StreamOwned::new(ServerConnection::new(Arc::clone(&self.1)).unwrap(), stream)
    }
}

pub fn connect(address: SocketAddr) -> TcpStream {
    let stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(PATIENCE).unwrap();
    stream
}

pub fn listen() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

pub fn accept(listener: &TcpListener) -> TcpStream {
    let mut accepted = None;
    eventually("a connection", || {
        accepted = listener.accept().ok();
        accepted.is_some()
    });
    let (stream, _) = accepted.unwrap();
    stream.set_read_timeout(PATIENCE).unwrap();
    stream
}

/// It listens nowhere, so all must come back over its own connection.
fn tcp_caller(control: &Control) -> Phone<Stream> {
    let stream = connect(control.address("sip"));
    let address = stream.local_addr().unwrap();
    Phone::new("alice", Stream::new(stream, address, "TCP"))
}

#[test]
fn a_tls_caller_reaches_a_tcp_centre() {
    let (folder, (listener, address)) = (Folder::new(), listen());
    let certificate = Certificate::new(&folder, "127.0.0.1");
    let control = folder.configure(&format!("sip:psap@{address};transport=tcp"), TLS_KEYS).start();
    let stream = connect(control.address("sip_tls"));
    let own = stream.local_addr().unwrap();
    let mut caller = Phone::new("alice", Stream::new(certificate.client(stream), own, "TLS"));
    caller.dial_from(SOS, WEST, "");
    let mut psap = Phone::new("psap", Stream::new(accept(&listener), address, "TCP"));
    psap.pick_up(&mut caller);
    assert!(caller.route[0].starts_with(&format!("<sip:{};transport=tls;", control.address("sip_tls"))));
    psap.hang_up(&mut caller);
    let (status, calls) =
        http(certificate.client(connect(control.address("https"))), "GET /api/v1/calls", OPERATOR, "");
    assert!(status == 200 && calls.contains("\"transport\":\"tls\""), "{calls}");
}

#[test]
fn a_udp_caller_reaches_a_tls_centre_and_again_after_a_restart() {
    let (folder, (listener, address)) = (Folder::new(), listen());
    let certificate = Certificate::new(&folder, "127.0.0.1");
    let control = folder.configure(&format!("sips:psap@{address}"), TLS_KEYS).start_at("127.0.7.1:0");
    let (mut caller, sip) = (control.caller("alice"), control.address("sip"));
    caller.dial(SOS, "");
    let mut psap = Phone::new("psap", Stream::new(certificate.server(accept(&listener)), address, "TLS"));
    psap.pick_up(&mut caller);
    drop(control);
    let _control = folder.start_at(&sip.to_string());
    caller.send("BYE");
    psap.wire = Stream::new(certificate.server(accept(&listener)), address, "TLS");
    psap.serve("BYE", 200);
    caller.expect("200 BYE");
}

#[test]
fn a_centre_with_the_wrong_certificate_gets_nothing() {
    let (folder, (listener, address), mut default) = (Folder::new(), listen(), centre("default"));
    let certificate = Certificate::new(&folder, "other.example");
    let control =
        folder.districts(&[&format!("sips:psap@{address}")]).configure(&default.listed(), TLS_KEYS).start();
    let mut caller = tcp_caller(&control);
    caller.dial_from(SOS, WEST, "");
    assert_eq!(Stream::new(certificate.server(accept(&listener)), address, "TLS").receive(), None);
    default.pick_up(&mut caller);
    default.hang_up(&mut caller);
}

#[test]
fn a_large_request_takes_tcp_though_its_centre_names_no_transport() {
    let (folder, (listener, address)) = (Folder::new(), listen());
    let control = folder.configure(&format!("sip:psap@{address}"), "").start();
    let mut caller = control.caller("alice");
    caller.dial_from(SOS, WEST, &format!("X-Padding: {}\r\n", "x".repeat(20_000)));
    let mut psap = Phone::new("psap", Stream::new(accept(&listener), address, "TCP"));
    assert!(psap.pick_up(&mut caller).get(Name::Via).unwrap().starts_with("SIP/2.0/TCP "));
}

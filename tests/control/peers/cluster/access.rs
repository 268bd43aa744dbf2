//! TLS, the password, and a schema that is too new.

use bluelight_testkit::Postgres;

use super::Node;
use crate::control::Folder;
use crate::sockets::centre;

#[test]
fn tls_checks_the_server_and_the_password_is_never_shown() {
    let (Some(mut database), mut psap) = (Postgres::new(), centre("psap")) else { return };
    let [own, strangers] =
        [(); 2].map(|()| rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap());
    database.write("server.crt", &own.cert.pem());
    database.write("server.key", &own.signing_key.serialize_pem());
    database.sql("ALTER ROLE bluelight PASSWORD 'right hunter2'");
    database.sql("ALTER SYSTEM SET ssl = on");
    database.stop();
    database.start();
    let files = Folder::new();
    files
        .write("own.pem", own.cert.pem())
        .write("strangers.pem", strangers.cert.pem())
        .write("password", "wrong hunter2");
    let url = |login, authority| {
        format!(
            "postgresql://{login}@127.0.0.1:{}/bluelight?sslrootcert={}",
            database.port,
            files.path(authority).display()
        )
    };

    let misled = Node::start(&url("bluelight:right%20hunter2", "strangers.pem"), &psap, "");
    misled.wait_for_alarm("certificate");
    let keys = format!("database_password_file = '{}'", files.path("password").display());
    let node = Node::start(&url("bluelight", "own.pem"), &psap, &keys);
    node.wait_for_alarm("password authentication failed");
    let id = node.call(&mut psap, "5550100");
    for node in [&misled, &node] {
        node.control.daemon.wait_for("alarm: the database");
        let refusal = node.folder.command("calls").output().unwrap();
        assert_eq!(refusal.status.code(), Some(1));
        let shown = format!(
            "{}{}{}",
            node.control.daemon.log(),
            node.status(),
            String::from_utf8_lossy(&refusal.stderr)
        );
        assert!(!shown.contains("hunter2"), "{shown}");
    }

    files.write("password", "\u{feff}right hunter2\r\n");
    node.wait_until_in_step();
    assert_eq!(node.folder.records()[0]["id"], *id);

    database.sql("INSERT INTO bluelight.migrations VALUES (2, now())");
    let behind = Node::start(&database.url(), &psap, "");
    behind.wait_for_alarm("upgrade Bluelight");
    behind.call(&mut psap, "5550101");
}

//! A real softphone at both ends, with audio between them.

use std::fs;

use bluelight_testkit::{Daemon, eventually, has_program};

use super::sipp::Site;
use crate::control::OPERATOR;

fn baresip(site: &Site, name: &str, port: u16, account: &str, arguments: &str) -> Daemon {
    let folder = site.folder.path(name);
    let modules = ["g711", "ausine", "aufile"].map(|module| format!("module {module}.so\n")).concat();
    let config = format!(
        "sip_listen 192.0.2.1:{port}\nmodule_path /usr/lib/baresip/modules\n{modules}module_tmp account.so\nmodule_app menu.so\n\
         audio_source ausine,440\nausrc_srate 48000\nausrc_channels 2\naudio_player aufile,heard.wav\naudio_alert aufile,alert.wav\n"
    );
    fs::create_dir(&folder).and_then(|()| fs::write(folder.join("config"), config)).unwrap();
    fs::write(folder.join("accounts"), format!("<sip:{name}@192.0.2.1:{port}>;regint=0;{account}\n"))
        .unwrap();
    let script = format!("exec stdbuf -oL baresip -4 -f . {arguments} >&2");
    Daemon::ready(site.namespace.command("sh").args(["-c", &script]).current_dir(folder))
}

#[test]
fn baresip_calls_baresip_and_the_connection_is_kept() {
    let Some(site) = Site::new().filter(|_| has_program("baresip")) else { return };
    // baresip won't use a loopback interface.
    for command in [
        "link add near type veth peer name far",
        "address add 192.0.2.1/24 dev near",
        "link set near up",
        "link set far up",
    ] {
        site.namespace.ip(command).unwrap();
    }
    let centre_uri = "sip:centre@192.0.2.1:5070";
    site.folder.configure(
        centre_uri,
        &format!("sip = '192.0.2.1:5060'\n[[centres]]\nuri = '{centre_uri}'\nplain = true"),
    );
    let centre = baresip(&site, "centre", 5070, "answermode=auto", "");
    let record = || site.http("GET /api/v1/calls?limit=1", OPERATOR, "").1;
    for (name, flags, ending) in
        [("first", &[][..], "caller-hung-up"), ("second", &["--keep-connection"], "\"held\":true")]
    {
        let _control = site.control(&site.folder.path("bluelight.toml"), flags);
        let mut caller = baresip(&site, name, 5080, "", "-e '/dial sip:112@192.0.2.1:5060'");
        caller.wait_for("Call established");
        caller.wait_for("incoming rtp for 'audio' established");
        caller.signal(bluelight_testkit::Signal::TERM);
        caller.wait();
        eventually(ending, || record().contains(ending));
    }
    centre.wait_for("got re-INVITE");
    assert_eq!(centre.log().matches("session closed").count(), 1);
}

//! Calls that once went to the wrong centre, or to none.

use bluelight_sip::Name;

use crate::control::{Folder, NOWHERE, SOS, WEST};
use crate::phone::{Wire, text};
use crate::sockets::centre;

#[test]
fn a_centre_can_send_a_call_to_another_by_route_and_by_refer() {
    let (folder, [mut west, mut east]) = (Folder::new(), ["west", "east"].map(centre));
    let control = folder.districts(&[&west.listed(), &east.listed()]).configure(NOWHERE, "").start();
    let mut caller = control.caller("alice");
    caller.dial_from(SOS, WEST, "");
    west.pick_up(&mut caller);
    west.request("REFER", &format!("Refer-To: <{}>\r\n", east.uri()), "", "");
    caller.serve("REFER", 202);
    west.expect("202 REFER");
    caller.dial_from(&east.uri(), WEST, "");
    east.pick_up(&mut caller);

    caller.dial_from(SOS, WEST, "");
    let invite = west.serve("INVITE", 100);
    let via = format!("Via: SIP/2.0/UDP {};branch=z9hG4bKw\r\nVia:", west.wire.address());
    let route = format!("<{};lr>", east.uri());
    let back = text(&invite).replacen("Via:", &via, 1).replace(invite.get(Name::Route).unwrap(), &route);
    west.wire.send(back.as_bytes());
    east.serve("INVITE", 200);
    west.expect("200 INVITE");
}

#[test]
fn a_number_in_a_table_means_what_it_does_when_it_is_dialled() {
    for (country, service) in [("IT", "ambulance"), ("JP", "marine"), ("CH", "fire")] {
        let (folder, [mut listed, mut default]) = (Folder::new(), ["listed", "default"].map(centre));
        let keys = format!("country = '{country}'\nproperty = {{ service = '118' }}");
        let control = folder.districts(&[&listed.listed()]).configure(&default.listed(), &keys).start();
        let mut caller = control.caller("alice");
        caller.dial_from("tel:118", WEST, "");
        assert_eq!(listed.pick_up(&mut caller).uri(), format!("urn:service:sos.{service}"));
        caller.dial_from(if country == "JP" { SOS } else { "urn:service:sos.marine" }, WEST, "");
        default.pick_up(&mut caller);
        let route =
            folder.command("route").args(["--service", "118", "--point", "35.5,139.5"]).output().unwrap();
        assert!(String::from_utf8_lossy(&route.stdout).contains(&listed.listed()));
    }
}

#[test]
fn a_number_that_the_dial_plan_lacks_draws_a_warning() {
    let folder = Folder::new();
    folder
        .districts(&["sip:a@192.0.2.1"])
        .configure(NOWHERE, "country = 'US'\nproperty = { service = '118' }");
    let check = folder.command("check").output().unwrap();
    assert!(
        check.status.success()
            && String::from_utf8_lossy(&check.stdout).contains("118 is not in the dial plan")
    );
}

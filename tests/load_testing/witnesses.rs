//! Other people's programs agree with ours.

mod peers {
    use std::fs;
    use std::process::Command;

    use bluelight_bench::lab::{ETH0, Lab};
    use bluelight_testkit::{Daemon, has_program, is_root};
    use tempfile::tempdir;

    use crate::program::{across, bluelight, json, output, public_captures, total};

    #[test]
    fn tcpdump_counts_the_same_behind_a_link_that_drops_a_quarter() {
        if !(is_root() && has_program("tcpdump") && has_program("nft")) {
            return;
        }
        let (lab, folder) = (Lab::new().unwrap(), tempdir().unwrap());
        lab.bridge().unwrap();
        let rules = "add table netdev t ; add chain netdev t c { type filter hook ingress device access priority 0 ; } ; \
                     add rule netdev t c ether saddr 02:00:00:00:00:77 numgen inc mod 4 0 drop";
        lab.appliance.output("nft", rules).unwrap();
        let mut tcpdump = lab.servers.command("tcpdump");
        tcpdump.args([
            "-i",
            ETH0,
            "-n",
            "-B",
            "65536",
            "-Z",
            "root",
            "-w",
            "/dev/null",
            "ether src 02:00:00:00:00:77",
        ]);
        let mut tcpdump = Daemon::spawn(&mut tcpdump);
        tcpdump.wait_for("listening on");

        let arguments = "generate earthquake --count 20000 --pps 10000 --source-mac 02:00:00:00:00:77";
        let report = json(&mut across(&lab, folder.path(), arguments));
        assert_eq!((total(&report, "delivered"), total(&report, "lost")), (15_000, 5000));
        tcpdump.signal(bluelight_testkit::Signal::INT);
        tcpdump.wait_for("15000 packets received by filter");
        assert!(tcpdump.wait().success());
    }

    #[test]
    fn tshark_finds_no_fault_in_generated_or_rewritten_frames() {
        let Some(mut captures) = public_captures().filter(|_| has_program("tshark")) else { return };
        let folder = tempdir().unwrap();
        let count = |filter: &str| {
            let checks = ["ip", "udp", "tcp"].map(|protocol| format!("-o{protocol}.check_checksum:TRUE"));
            let mut tshark = Command::new("tshark");
            tshark.current_dir(&folder).args(checks).args(["-n", "-r", "out.pcap", "-Y", filter]);
            output(&mut tshark).lines().count()
        };
        let bad_checksum = "ip.checksum.status == 0 || udp.checksum.status == 0 || tcp.checksum.status == 0";

        output(&mut bluelight(folder.path(), "generate steady --duration 4 --write out.pcap"));
        assert_eq!(count(&format!("{bad_checksum} || _ws.malformed || _ws.expert.severity >= warning")), 0);
        assert!(
            count("sip.Method == INVITE && xml && (ip.fragment || ipv6.fragment)") > 0 && count("rtp") > 100
        );

        // These two are wrong as recorded, in ways that rewriting keeps: one in the checksums of fragmented
        // datagrams, the other in its PPPoE lengths.
        captures.retain(|file| {
            !["gtp1_gn", "pppoe-over"].iter().any(|name| file.to_string_lossy().contains(name))
        });
        let rewrite = "replay --write out.pcap --loop 2 --unique --map-ip any=198.18.0.0/15,any=2001:2::/48";
        output(bluelight(folder.path(), rewrite).args(captures));
        // What an ICMP error quotes is left as it was.
        assert_eq!(count(&format!("({bad_checksum}) && !icmp && !icmpv6")), 0);
        assert!(count("sip") > 2000);
    }

    #[test]
    fn chromium_shows_the_plots_and_keeps_a_hostile_description_as_text() {
        if !(is_root() && has_program("chromium")) {
            return;
        }
        let (lab, folder) = (Lab::new().unwrap(), tempdir().unwrap());
        lab.bridge().unwrap();
        let description = "description = '</title><img id=hostile src=x>'\n";
        let scenario = "duration = 1\n[[traffic]]\nkind = 'emergency'\nrate = [[0, 50], [1, 900]]";
        fs::write(folder.path().join("hostile.toml"), format!("{description}{scenario}")).unwrap();
        output(&mut across(&lab, folder.path(), "generate hostile.toml --html report.html"));

        let mut chromium = lab.centres.command("chromium");
        chromium.args([
            "--headless",
            "--no-sandbox",
            "--disable-gpu",
            "--disable-background-networking",
            "--dump-dom",
        ]);
        chromium.arg(format!("--user-data-dir={}", folder.path().join("profile").display()));
        let page = output(chromium.arg(folder.path().join("report.html")));
        assert!(
            page.contains("<h1>&lt;/title&gt;&lt;img id=hostile src=x&gt;</h1>") && !page.contains("<img")
        );
        assert_eq!(page.matches("<g class=\"emergency\"><polyline").count(), 6);
        assert!(!page.contains("<script") && !page.contains("http://") && !page.contains("https://"));
    }
}

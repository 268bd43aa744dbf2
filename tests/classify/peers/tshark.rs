//! We find the calls that tshark finds, and can say why wherever we find more.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;

use bluelight_testkit::wire::pcap;
use bluelight_testkit::{corpus, has_program};

use crate::classify;
use crate::corpus::index;

/// The frame, the method and the Call-ID of an INVITE or MESSAGE, and whether it dials an emergency.
type Call = (u64, String, String, bool);

/// Where tshark 4.0 with its default settings misses a request.
const MISSED: &[(&str, &[u64], &str)] = &[
    ("TC_BCF_002_fail.pcap", &[1], "it stops at a Request-URI that has no scheme"),
    ("TC_BCF_002_pass.pcap", &[1], "it stops at a Request-URI that has no scheme"),
    (
        "INVITE_ESRP_009_pass.pcap",
        &[636],
        "two captures are joined, and it takes the second one's copy for a retransmission of frame 47",
    ),
    (
        "MESSAGE_ESRP_009_pass.pcap",
        &[470],
        "two captures are joined, and it takes the second one's copy for a retransmission of frame 6",
    ),
];

fn tshark(path: &Path) -> BTreeSet<Call> {
    let mut command = Command::new("tshark");
    // A request quoted in an ICMP error is no call.
    command.arg("-nr").arg(path).args([
        "-Y",
        r#"!icmp && (sip.Method == "INVITE" || sip.Method == "MESSAGE")"#,
        "-T",
        "fields",
        "-E",
        "occurrence=f",
    ]);
    // `sip.To` is the header as it stands: `sip.to.addr` is empty where that is a URN.
    command.args(
        ["frame.number", "sip.Method", "sip.Call-ID", "sip.r-uri", "sip.To"]
            .iter()
            .flat_map(|field| ["-e", field]),
    );
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let dials = |text: &str| {
        ["urn:service:sos", "sip:911@", "sip:112@", "sip:sos@"].iter().any(|target| text.contains(target))
    };
    let call = |line: &str| {
        let [frame, method, call_id, uri, to] = line.split('\t').collect::<Vec<_>>()[..] else {
            panic!("{line}")
        };
        (frame.parse().unwrap(), method.to_owned(), call_id.trim().to_owned(), dials(uri) || dials(to))
    };
    String::from_utf8_lossy(&output.stdout).lines().map(call).collect()
}

fn ours(path: &Path) -> BTreeSet<Call> {
    let rows = classify("--format jsonl", &[path], b"").rows();
    let calls =
        rows.iter().filter(|row| row["method"] == "INVITE" || row["method"] == "MESSAGE").map(|row| {
            let text = |field: &str| row[field].as_str().unwrap_or_default().to_owned();
            (
                row["frame"].as_u64().unwrap(),
                text("method"),
                text("call_id"),
                row["class"] == "emergency" && row["reason"] != "same-call",
            )
        });
    calls.collect()
}

#[test]
fn on_every_public_capture_the_calls_agree() {
    let Some(folder) = corpus("captures").filter(|_| has_program("tshark")) else { return };
    let rows = index(&folder);
    let compare = |file: &String| {
        let path = folder.join(file);
        let (ours, theirs) = (ours(&path), tshark(&path));
        let explained =
            MISSED.iter().find(|(name, ..)| path.ends_with(name)).map_or(&[][..], |(_, frames, _)| frames);
        assert!(theirs.is_subset(&ours), "{file}: {ours:?} {theirs:?}");
        // A later tshark may have learnt to read them.
        assert!(
            ours.difference(&theirs).all(|call| explained.contains(&call.0)),
            "{file}: {ours:?} {theirs:?}"
        );
        theirs.iter().filter(|call| call.3).count()
    };
    let emergencies: usize = std::thread::scope(|scope| {
        let halves = rows
            .chunks(rows.len().div_ceil(2))
            .map(|rows| scope.spawn(|| rows.iter().map(|row| compare(&row["file"])).sum::<usize>()));
        halves.collect::<Vec<_>>().into_iter().map(|half| half.join().unwrap()).sum()
    });
    assert!(emergencies > 50);
}

#[test]
fn tshark_reads_the_calls_that_we_save() {
    if !has_program("tshark") {
        return;
    }
    let saved = tempfile::NamedTempFile::new().unwrap();
    let frames: Vec<_> = crate::saving::mixed_frames().into_iter().map(|(frame, _)| frame).collect();
    classify(&format!("--write {}", saved.path().display()), &["-"], &pcap(&frames));
    let calls: Vec<_> = tshark(saved.path())
        .into_iter()
        .map(|(_, _, call_id, is_emergency)| (call_id, is_emergency))
        .collect();
    assert_eq!(calls, [("fragments".to_owned(), true), ("tcp".to_owned(), true)]);
}

/// What each message is known by. tshark shows one in TCP at whichever of its hops it likes.
fn messages_by_tshark(path: &Path) -> BTreeSet<(String, String)> {
    let mut command = Command::new("tshark");
    command.arg("-nr").arg(path).args([
        "-o",
        "esp.enable_null_encryption_decode_heuristic:TRUE",
        "-Y",
        "sip",
    ]);
    command.args("-T fields -E occurrence=f -e frame.number -e sip.Call-ID".split(' '));
    let lines = String::from_utf8(command.output().unwrap().stdout).unwrap();
    lines
        .lines()
        .map(|line| line.split_once('\t').map(|(a, b)| (a.to_owned(), b.to_owned())).unwrap())
        .collect()
}

fn our_messages(path: &Path) -> BTreeSet<(String, String)> {
    let run = classify("--format jsonl", &[path], b"");
    run.column("frame").into_iter().zip(run.column("call_id")).collect()
}

#[test]
fn in_the_volte_captures_and_their_exported_pdus_we_find_every_message_that_tshark_does() {
    let Some(folder) = corpus("volte").filter(|_| has_program("tshark")) else { return };
    for path in ["ipsec_reg.pcapng", "ipsec_to_nonipsec_call.pcapng"].map(|name| folder.join(name)) {
        let theirs = messages_by_tshark(&path);
        assert!(theirs.len() > 40);
        assert_eq!(&theirs - &our_messages(&path), BTreeSet::new());

        let exported = tempfile::NamedTempFile::new().unwrap();
        let mut command = Command::new("tshark");
        command.arg("-nr").arg(&path).args(["-U", "OSI layer 7", "-w"]).arg(exported.path());
        assert!(command.output().unwrap().status.success());
        let theirs = messages_by_tshark(exported.path());
        assert!(theirs.len() > 30);
        assert_eq!(our_messages(exported.path()), theirs);
    }
}

#[test]
fn tshark_agrees_on_each_wrapper_that_it_knows() {
    if !has_program("tshark") {
        return;
    }
    for (name, file) in crate::formats::captures().into_iter().filter(|(name, _)| !name.starts_with("HEP")) {
        let saved = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&saved, file).unwrap();
        assert_eq!(our_messages(saved.path()), messages_by_tshark(saved.path()), "{name}");
    }
}

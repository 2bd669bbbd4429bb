//! The daemon against a loopback HTTP server, whose CRLs and OCSP answers the `openssl` program makes.

use std::io::{self, Read};
use std::net::{TcpListener, TcpStream};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering};

use sheath_modem::pki::{Blueprint, Identity, Issuer, TestPki, generate_key};
use sheath_testkit::Authority;

use super::*;

const SERVER: &str = "http://127.0.0.1:8080";
/// The port that the modem's certificate, the server's redirects and the daemon's environment all point to.
const DECOY: u16 = 8099;

/// The manufacturer, and a stranger with its name.
struct Signers {
    genuine: Authority,
    impostor: Authority,
    /// The last good OCSP answer.
    earlier: Vec<u8>,
}

fn authority(issuer: &Issuer) -> Option<Authority> {
    Authority::new(&issuer.to_pem().unwrap(), &issuer.key.private_key_to_pem_pkcs8().unwrap())
}

impl Signers {
    /// Replaces the rig's PKI with one whose keys are known. Returns the one modem's certificate too.
    fn install(rig: &Rig) -> Option<(Self, Vec<u8>)> {
        let (pki, key) =
            (TestPki::generate().unwrap(), generate_key(1024).unwrap().private_key_to_pem().unwrap());
        let impostor =
            Issuer::self_signed(&Blueprint::ca("Sheath Test Manufacturer CA"), generate_key(1024).unwrap())
                .unwrap();
        let (genuine, impostor) = (authority(&pki.manufacturer)?, authority(&impostor)?);
        let certificate = genuine.delegate(&MODEM_MAC.to_uppercase(), "signposted", &key);
        let (modems, ca) =
            ([Identity::to_pem(&[]).unwrap(), certificate, key].concat(), pki.manufacturer.to_pem().unwrap());
        let der = Identity::from_pem(str::from_utf8(&modems).unwrap(), &ca, 1).unwrap().remove(0).certificate;
        [("root", pki.root.to_pem().unwrap()), ("manufacturer", ca), ("modems", modems)]
            .iter()
            .for_each(|(name, pem)| rig.place.write(&format!("pki/{name}.pem"), pem));
        genuine.write("impostor.pem", &impostor.read("ca.pem"));
        genuine.write("impostor.key", &impostor.read("ca.key"));
        impostor.revoke(&der);
        Some((Self { genuine, impostor, earlier: Vec::new() }, der))
    }

    /// The path chooses the answer. A request with a body is for OCSP.
    fn answer(&mut self, path: &str, request: &[u8]) -> Vec<u8> {
        match (path, request) {
            ("/wrongly-signed", []) => self.impostor.crl("-crldays 1"),
            ("/stale", []) => {
                self.genuine.crl("-crl_lastupdate 20200101000000Z -crl_nextupdate 20210101000000Z")
            }
            (_, []) => self.genuine.crl("-crldays 1"),
            ("/wrongly-signed", _) => self.genuine.answer(request, "impostor", "-ndays 1"),
            ("/stale", _) => self.earlier.clone(),
            ("/good", _) => {
                self.earlier = self.genuine.answer(request, "ca", "-ndays 1");
                self.earlier.clone()
            }
            _ => self.genuine.answer(request, "ca", "-ndays 1"),
        }
    }
}

fn exchange(mut stream: TcpStream, signers: &Mutex<Signers>) -> io::Result<()> {
    let mut reader = BufReader::new(stream.try_clone()?);
    let head: Vec<String> =
        reader.by_ref().lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    let len = head.iter().find_map(|line| line.to_lowercase().strip_prefix("content-length: ")?.parse().ok());
    let mut request = vec![0; len.unwrap_or(0)];
    reader.read_exact(&mut request)?;
    match head.first().and_then(|line| line.split(' ').nth(1)).unwrap_or_default() {
        "" | "/closed" => Ok(()),
        "/missing" => write!(stream, "HTTP/1.1 404 Not Found\r\nContent-Length: 0\r\n\r\n"),
        "/moved" => write!(
            stream,
            "HTTP/1.1 302 Found\r\nLocation: http://127.0.0.1:{DECOY}/\r\nContent-Length: 0\r\n\r\n"
        ),
        path @ ("/endless" | "/dripping") => {
            write!(stream, "HTTP/1.1 200 OK\r\n\r\n")?;
            let (piece, pause) = if path == "/endless" { (1 << 20, 0) } else { (1, 50) };
            loop {
                stream.write_all(&vec![0x30; piece])?;
                std::thread::sleep(Duration::from_millis(pause));
            }
        }
        path => {
            let body = signers.lock().unwrap().answer(path, &request);
            write!(stream, "HTTP/1.1 200 OK\r\nContent-Length: {}\r\n\r\n", body.len())?;
            stream.write_all(&body)
        }
    }
}

/// Ends the server, even if the test fails.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

/// Takes one online modem through every bad answer by `method`, which is `crl` or `ocsp`, and then revokes it.
fn revoke_by(method: &str, key: &str, url_object: &str) {
    let table = format!(
        "trusted_certs = [\"pki/manufacturer.pem\"]\n[metrics]\n[privacy.revocation]\ntimeout = 2\n{key}"
    );
    let Some(rig) = Rig::new(1, &table) else { return };
    let Some((signers, certificate)) = Signers::install(&rig) else { return };
    let [server, decoy] =
        [8080, DECOY].map(|port| rig.place.inside(|| TcpListener::bind(("127.0.0.1", port))).unwrap());
    [&server, &decoy].into_iter().for_each(|listener| listener.set_nonblocking(true).unwrap());
    let (signers, is_over) = (Mutex::new(signers), AtomicBool::new(false));
    let fetches = |outcome: &str| {
        rig.metric(&format!("sheath_revocation_fetches_total{{method=\"{method}\",outcome=\"{outcome}\"}}"))
    };
    let fetch = |path: &str, outcome: &str, reason: &str| {
        let (before, seen) = (fetches(outcome), rig.place.read("daemon.log").len());
        rig.set(&format!("{url_object}.0 s {SERVER}/{path}"));
        eventually(path, || fetches(outcome) > before);
        assert!(rig.place.read("daemon.log")[seen..].contains(reason), "{path}");
        let is_failure = !["good", "revoked", "unknown"].contains(&outcome);
        assert_eq!(
            rig.metric(&format!("sheath_revocation_failing{{method=\"{method}\"}}")),
            f64::from(is_failure),
            "{path}"
        );
        assert!(!is_failure || rig.place.run("sheath show certs").ok().contains(reason), "{path}");
    };
    let state = || rig.place.show(&format!("modem {MODEM_MAC}"))["state"].take();
    std::thread::scope(|scope| {
        let _stop = Stop(&is_over);
        let _daemon = rig.place.daemon_by(&format!("env http_proxy=http://127.0.0.1:{DECOY} ALL_PROXY=http://127.0.0.1:{DECOY} no_proxy= NO_PROXY= sheath"));
        // Nothing accepts the daemon's first connection until the modem is online.
        let modems = rig.modems("--rate 100", 1);
        scope.spawn(|| {
            while !is_over.load(Ordering::Relaxed) {
                match server.accept() {
                    Ok((stream, _)) => drop(scope.spawn(|| exchange(stream, &signers))),
                    Err(_) => std::thread::sleep(Duration::from_millis(5)),
                }
            }
        });
        eventually("the first fetch has failed", || fetches("unanswered") > 0.0);
        fetch("missing", "unanswered", "HTTP status 404");
        fetch("moved", "unanswered", "redirects are not followed");
        fetch("endless", "unanswered", "the answer is longer than");
        fetch("dripping", "unanswered", "no whole answer came in 2 s");
        fetch("wrongly-signed", "unverified", "sign");
        if method == "ocsp" {
            fetch("unknown", "unknown", "does not know it");
        }
        signers.lock().unwrap().genuine.enrol(&certificate);
        fetch("good", "good", "");
        assert_eq!(state(), "online(pt)");

        signers.lock().unwrap().genuine.revoke(&certificate);
        fetch("revoked", if method == "ocsp" { "revoked" } else { "good" }, "");
        eventually("the modem has asked again", || rig.get(&format!("@AuthCmRejects.1.{MODEM}")) == "1");
        assert!(state() == "reject(pk)" && rig.place.show("keys")["associations"] == serde_json::json!([]));
        assert_eq!(rig.metric("sheath_revoked_modems_total"), 1.0);
        assert_eq!(rig.get("docsSecCmtsCertRevocationListLastUpdate.0").starts_with("20"), method == "crl");

        rig.set(&format!("{url_object}.0 s {SERVER}/stale"));
        drop(modems);
        let _restarted = rig.place.spawn(SIM, "sim.log");
        eventually("the stale answer has come", || fetches("stale") > 0.0);
        assert_eq!(state(), "reject(pk)");
    });
    assert_eq!(decoy.accept().unwrap_err().kind(), io::ErrorKind::WouldBlock);
}

#[test]
fn crls_are_fetched_within_bounds_and_only_from_the_operators_url() {
    revoke_by("crl", &format!("crl_urls = [\"{SERVER}/closed\"]"), "docsSecCmtsCertRevocationListUrl");
}

#[test]
fn ocsp_is_asked_within_bounds_and_only_at_the_operators_url() {
    revoke_by("ocsp", &format!("ocsp_url = \"{SERVER}/closed\""), "docsSecCmtsOnlineCertStatusProtocolUrl");
}

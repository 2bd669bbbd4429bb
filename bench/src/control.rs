//! What a modem costs the CMTS: the time to bring it online, and the memory to keep it there.

use std::hint::black_box;
use std::time::{Duration, Instant};

use openssl::rsa::{Padding, Rsa};
use openssl::x509::X509;
use sheath_wire::Suite;

use crate::measure::{Case, Pass};
use crate::site::{LARGEST, PKI, Site, WAVE, identity};

const AUTH_KEY_LEN: usize = 20;

pub(crate) fn cases() -> Vec<Case> {
    vec![
        Case {
            name: "authorize/storm".into(),
            unit: "k/s",
            against: "one bare RSA verify and encrypt each",
            prepare: Box::new(|| (storm(), bare_rsa())),
        },
        Case {
            name: "memory/64000".into(),
            unit: "/MiB",
            against: "our own modems per MiB, at 6,400",
            prepare: Box::new(|| [LARGEST, (LARGEST.0, LARGEST.1 / 10)].map(density).into()),
        },
    ]
}

/// Registration, authorization and first keys, with the worker's share of them.
fn storm() -> Pass {
    let (mut site, mut online) = (Site::empty(Suite::Des56, LARGEST, 1), 0);
    Box::new(move || {
        let before = site.cost.time;
        site.admit_wave(online / LARGEST.1);
        online += WAVE;
        (WAVE as f64 * 1e-3, site.cost.time - before)
    })
}

/// Certificates and keys are parsed outside the time that counts.
fn bare_rsa() -> Pass {
    let issuer = PKI.manufacturer.certificate.public_key().expect("the CA has a key");
    let certificates: Vec<X509> =
        (0..WAVE).map(|number| X509::from_der(&identity(number).certificate).expect("it is valid")).collect();
    Box::new(move || {
        // Fresh keys, as a used one has its Montgomery constants cached.
        let key = |number| {
            let key = identity(number).key;
            Rsa::from_public_components(key.n().to_owned()?, key.e().to_owned()?)
        };
        let keys: Vec<_> = (0..WAVE).map(|number| key(number).expect("the key is valid")).collect();
        let (start, mut sealed) = (Instant::now(), [0; 128]);
        for (certificate, key) in certificates.iter().zip(&keys) {
            assert!(certificate.verify(&issuer).is_ok_and(|valid| valid));
            black_box(key.public_encrypt(&[7; AUTH_KEY_LEN], &mut sealed, Padding::PKCS1_OAEP))
                .expect("the key is long enough");
        }
        (WAVE as f64 * 1e-3, start.elapsed())
    })
}

/// Modems for each MiB that they add to the heap. It does not vary, so each pass reports it for one second.
fn density(shape: (usize, usize)) -> Pass {
    let mebibytes = Site::online(Suite::Des56, shape).cost.heap_bytes as f64 / f64::from(1 << 20);
    Box::new(move || ((shape.0 * shape.1) as f64 / mebibytes, Duration::from_secs(1)))
}

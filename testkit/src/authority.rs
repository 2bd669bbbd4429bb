//! A CA's CRLs and OCSP answers, as the `openssl` program makes them.

use std::process::Command;

use tempfile::TempDir;

const CONFIGURATION: &str = "[ca]
default_ca = own
[own]
database = index
certificate = ca.pem
private_key = ca.key
default_md = sha256
unique_subject = no
[delta]
2.5.29.27 = critical, DER:020101
[strange]
1.2.3.4 = critical, DER:0500
[responder]
extendedKeyUsage = OCSPSigning
[server]
extendedKeyUsage = serverAuth
[signposted]
authorityInfoAccess = OCSP;URI:http://127.0.0.1:8099/ocsp, caIssuers;URI:http://127.0.0.1:8099/ca
crlDistributionPoints = URI:http://127.0.0.1:8099/crl
";

/// The folder holds `ca.pem` and `ca.key`.
pub struct Authority(TempDir);

impl Authority {
    /// Both are PEM. `None` after [`crate::skip`].
    pub fn new(certificate: &[u8], key: &[u8]) -> Option<Self> {
        let made =
            crate::has_tool("openssl").then(|| Self(tempfile::tempdir().expect("a scratch folder")))?;
        let files =
            [("ca.pem", certificate), ("ca.key", key), ("index", b""), ("conf", CONFIGURATION.as_bytes())];
        files.into_iter().for_each(|(name, bytes)| made.write(name, bytes));
        Some(made)
    }

    /// Lets the responder know a certificate, given as DER, as good.
    pub fn enrol(&self, certificate: &[u8]) {
        self.record("valid", certificate);
    }

    pub fn revoke(&self, certificate: &[u8]) {
        self.record("revoke", certificate);
    }

    /// Forgets all that was enrolled or revoked.
    pub fn forget(&self) {
        self.write("index", b"");
    }

    /// As DER. `options` are those of `openssl ca -gencrl`, where `-crlexts` may be `delta` or `strange`.
    pub fn crl(&self, options: &str) -> Vec<u8> {
        self.run(&format!("ca -config conf -gencrl -out list.pem {options}"));
        self.run("crl -in list.pem -outform DER")
    }

    /// `signer` is `ca`, or a name that was given to [`Self::delegate`]. `options` are those of `openssl ocsp`.
    pub fn answer(&self, request: &[u8], signer: &str, options: &str) -> Vec<u8> {
        self.write("request", request);
        let signing = format!("-rsigner {signer}.pem -rkey {signer}.key");
        self.run(&format!(
            "ocsp -index index -CA ca.pem {signing} -reqin request -respout response {options}"
        ));
        self.read("response")
    }

    /// Issues `name.pem` for the PEM `key`, and returns it. `usage` is `responder`, `server`, or `signposted` for one
    /// that names a CRL and a responder at 127.0.0.1:8099.
    pub fn delegate(&self, name: &str, usage: &str, key: &[u8]) -> Vec<u8> {
        self.write(&format!("{name}.key"), key);
        self.run(&format!("req -new -key {name}.key -subj /CN={name} -out asked"));
        self.run(&format!(
            "x509 -req -in asked -CA ca.pem -CAkey ca.key -extfile conf -extensions {usage} -out {name}.pem"
        ));
        self.read(&format!("{name}.pem"))
    }

    pub fn write(&self, name: &str, bytes: &[u8]) {
        std::fs::write(self.0.path().join(name), bytes).expect("the folder is writable");
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.0.path().join(name)).expect("openssl wrote it")
    }

    fn record(&self, verb: &str, certificate: &[u8]) {
        self.write("subject.der", certificate);
        self.run(&format!("ca -config conf -{verb} subject.der"));
    }

    fn run(&self, line: &str) -> Vec<u8> {
        let output = Command::new("openssl")
            .args(line.split_whitespace())
            .current_dir(&self.0)
            .output()
            .expect("it runs");
        assert!(output.status.success(), "openssl {line}: {}", String::from_utf8_lossy(&output.stderr));
        output.stdout
    }
}

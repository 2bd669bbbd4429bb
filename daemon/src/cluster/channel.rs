//! The socket to one member of etcd, with its TLS.

use std::error::Error;
use std::net::Ipv6Addr;

use http::Uri;
use hyper_openssl::client::legacy::HttpsConnector;
use hyper_util::client::legacy::connect::HttpConnector;
use openssl::error::ErrorStack;
use openssl::pkey::PKey;
use openssl::ssl::{ConnectConfiguration, SslConnector, SslConnectorBuilder, SslMethod};
use openssl::x509::X509;
use openssl::x509::store::X509StoreBuilder;
use tonic::transport::{Channel, Endpoint};

use crate::config::Cluster;

/// It connects when it is first used, and again after a failure.
///
/// The client's own OpenSSL connector leaves Nagle's algorithm on, which holds the end of a request back for 40 ms.
pub(super) fn open(url: &str, settings: &Cluster) -> Result<Channel, Box<dyn Error + Send + Sync>> {
    let mut sockets = HttpConnector::new();
    sockets.enforce_http(false);
    sockets.set_nodelay(true);
    let mut tls = SslConnector::builder(SslMethod::tls_client())?;
    tls.set_alpn_protos(b"\x02h2")?;
    configure_tls(&mut tls, settings)?;
    let mut connector = HttpsConnector::with_connector(sockets, tls)?;
    connector.set_callback(expect_ipv6_address);
    Ok(Endpoint::from_shared(url.to_owned())?.connect_with_connector_lazy(connector))
}

/// The connector would look for one in the certificate as a name, with its brackets.
fn expect_ipv6_address(session: &mut ConnectConfiguration, url: &Uri) -> Result<(), ErrorStack> {
    let address = url.host().and_then(|host| host.trim_matches(['[', ']']).parse::<Ipv6Addr>().ok());
    let Some(address) = address else { return Ok(()) };
    session.set_use_server_name_indication(false);
    session.set_verify_hostname(false);
    session.param_mut().set_ip(address.into())
}

/// Only the configured CA is trusted, and not the system's.
fn configure_tls(builder: &mut SslConnectorBuilder, settings: &Cluster) -> Result<(), ErrorStack> {
    let mut trusted = X509StoreBuilder::new()?;
    for ca in settings.ca.as_deref().map(X509::stack_from_pem).transpose()?.into_iter().flatten() {
        trusted.add_cert(ca)?;
    }
    builder.set_cert_store(trusted.build());
    let Some((chain, key)) = &settings.identity else { return Ok(()) };
    let mut chain = X509::stack_from_pem(chain)?.into_iter();
    chain.next().map(|own| builder.set_certificate(&own)).transpose()?;
    chain.try_for_each(|issuer| builder.add_extra_chain_cert(issuer))?;
    builder.set_private_key(&*PKey::private_key_from_pem(key)?)
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use etcd_client::Client;
    use openssl::asn1::Asn1Time;
    use openssl::hash::MessageDigest;
    use openssl::pkey::Private;
    use openssl::ssl::SslAcceptor;
    use openssl::x509::X509Name;
    use openssl::x509::extension::SubjectAlternativeName;

    use super::*;

    fn certificate_for(address: &str) -> (X509, PKey<Private>) {
        let (key, mut name) = (PKey::ec_gen("P-256").unwrap(), X509Name::builder().unwrap());
        name.append_entry_by_text("CN", "etcd").unwrap();
        let (name, mut made) = (name.build(), X509::builder().unwrap());
        made.set_version(2).and(made.set_subject_name(&name)).and(made.set_issuer_name(&name)).unwrap();
        let [from, until] = [0, 1].map(|days| Asn1Time::days_from_now(days).unwrap());
        made.set_not_before(&from).and(made.set_not_after(&until)).and(made.set_pubkey(&key)).unwrap();
        let names = SubjectAlternativeName::new().ip(address).build(&made.x509v3_context(None, None));
        made.append_extension(names.unwrap())
            .and_then(|()| made.sign(&key, MessageDigest::sha256()))
            .unwrap();
        (made.build(), key)
    }

    #[tokio::test]
    async fn a_member_must_have_its_address_in_its_certificate() {
        for (listens, named) in
            [("127.0.0.1", "127.0.0.1"), ("127.0.0.1", "::1"), ("::1", "::1"), ("::1", "::2")]
        {
            let Ok(listener) = TcpListener::bind((listens, 0)) else {
                assert_eq!(listens, "::1", "only IPv6 may be missing");
                continue;
            };
            let (url, (certificate, key)) =
                (format!("https://{}", listener.local_addr().unwrap()), certificate_for(named));
            let mut server = SslAcceptor::mozilla_intermediate_v5(SslMethod::tls()).unwrap();
            server.set_certificate(&certificate).and(server.set_private_key(&key)).unwrap();
            let member =
                std::thread::spawn(move || server.build().accept(listener.accept().unwrap().0).is_ok());
            let (endpoints, identity, group, node, key, hold) = Default::default();
            let settings =
                Cluster { endpoints, ca: certificate.to_pem().ok(), identity, group, node, key, hold };
            let channel = etcd_client::Channel::Tonic(open(&url, &settings).unwrap());
            assert!(Client::from_channel(channel, None).await.unwrap().get("x", None).await.is_err());
            assert_eq!(member.join().unwrap(), listens == named, "{url} as {named}");
        }
    }
}

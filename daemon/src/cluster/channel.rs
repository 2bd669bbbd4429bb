//! The socket to one member of etcd, with its TLS.

use std::error::Error;

use hyper_openssl::client::legacy::HttpsConnector;
use hyper_util::client::legacy::connect::HttpConnector;
use openssl::error::ErrorStack;
use openssl::pkey::PKey;
use openssl::ssl::{SslConnector, SslConnectorBuilder, SslMethod};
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
    let endpoint = Endpoint::from_shared(url.to_owned())?;
    Ok(endpoint.connect_with_connector_lazy(HttpsConnector::with_connector(sockets, tls)?))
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

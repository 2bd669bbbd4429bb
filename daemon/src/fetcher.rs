//! Fetches CRLs and OCSP answers by HTTP, each on a thread of its own. The control plane says how many at once.

use std::sync::Arc;
use std::thread::{self, JoinHandle};

use sheath_control::Cmts;
use sheath_control::revocation::{Fetch, Fetched, Request};
use ureq::Agent;
use ureq::http::StatusCode;

pub(crate) struct Fetcher {
    client: Agent,
    under_way: Vec<(Arc<Fetch>, JoinHandle<Fetched>)>,
}

impl Fetcher {
    pub(crate) fn new() -> Self {
        // A redirect or a proxy would be an address that the operator did not configure.
        let config = Agent::config_builder().max_redirects(0).proxy(None).http_status_as_error(false);
        // A server may close an idle connection just as it is used again, which would count as its failure.
        let config = config.max_idle_connections(0).user_agent(concat!("Sheath/", env!("CARGO_PKG_VERSION")));
        Self { client: config.build().new_agent(), under_way: Vec::new() }
    }

    /// It never waits.
    pub(crate) fn turn(&mut self, cmts: &mut Cmts) {
        for (fetch, thread) in self.under_way.extract_if(.., |(_, thread)| thread.is_finished()) {
            cmts.handle_fetched(
                thread.join().unwrap_or_else(|_| fetch.run(|_| Err("its thread failed".into()))),
            );
        }
        while let Some(fetch) = cmts.take_fetch().map(Arc::new) {
            let (own, client) = (fetch.clone(), self.client.clone());
            match thread::Builder::new()
                .name("revocation".into())
                .spawn(move || own.run(|request| transfer(&client, &request)))
            {
                Ok(thread) => self.under_way.push((fetch, thread)),
                Err(cause) => {
                    return cmts
                        .handle_fetched(fetch.run(|_| Err(format!("there is no thread for it: {cause}"))));
                }
            }
        }
    }
}

fn transfer(client: &Agent, request: &Request<'_>) -> Result<Vec<u8>, String> {
    let &Request { url, body, limit, timeout, .. } = request;
    let explain = |cause: ureq::Error| match cause {
        ureq::Error::Timeout(_) => format!("no whole answer came in {} s", timeout.as_secs()),
        ureq::Error::BodyExceedsLimit(_) => format!("the answer is longer than {limit} bytes"),
        ureq::Error::Io(cause) => cause.to_string(),
        other => other.to_string(),
    };
    let response = match body {
        None => client.get(url).config().timeout_global(Some(timeout)).build().call(),
        Some(body) => client
            .post(url)
            .content_type("application/ocsp-request")
            .config()
            .timeout_global(Some(timeout))
            .build()
            .send(body),
    };
    let mut response = response.map_err(explain)?;
    match response.status() {
        StatusCode::OK => response.body_mut().with_config().limit(limit).read_to_vec().map_err(explain),
        status if status.is_redirection() => {
            Err(format!("HTTP status {}, and redirects are not followed", status.as_u16()))
        }
        status => Err(format!("HTTP status {}", status.as_u16())),
    }
}

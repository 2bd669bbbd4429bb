//! One exchange with a server. All that is slow in it, parsing included, is done on the caller's thread.

use std::time::Duration;

use x509_parser::pem::Pem;

use super::ocsp::{Answer, Question};
use super::outcome::{Failure, Outcome};
use crate::certs::{CertId, MAX_LISTS, RevocationList};

/// About 400,000 entries.
const MAX_LIST: u64 = 16 << 20;
const MAX_ANSWER: u64 = 64 << 10;
const DER_SEQUENCE: u8 = 0x30;

/// Something to fetch. Its result must go to [`crate::Cmts::handle_fetched`], even if it fails.
pub struct Fetch {
    pub(super) url: String,
    pub(super) timeout: Duration,
    /// `None` for a list.
    pub(super) question: Option<(CertId, Question)>,
}

/// What to ask by HTTP.
#[non_exhaustive]
pub struct Request<'a> {
    pub url: &'a str,
    /// An OCSP request to POST. Without one, it is a GET.
    pub body: Option<&'a [u8]>,
    /// The most bytes to take.
    pub limit: u64,
    pub timeout: Duration,
}

pub struct Fetched {
    pub(super) url: String,
    pub(super) content: Content,
}

pub(super) enum Content {
    Lists(Result<Vec<RevocationList>, Failure>),
    Answer { id: CertId, serial: Vec<u8>, is_unchecked: bool, answer: Result<Answer, Failure> },
}

impl Fetch {
    /// `transfer` gives the body of the server's answer, or says why there is none.
    pub fn run(&self, transfer: impl FnOnce(Request<'_>) -> Result<Vec<u8>, String>) -> Fetched {
        let ask = |body: Option<&[u8]>, limit| {
            let request = Request { url: &self.url, body, limit, timeout: self.timeout };
            transfer(request).map_err(|cause| Outcome::Unanswered.because(cause))
        };
        let content = match &self.question {
            None => Content::Lists(ask(None, MAX_LIST).and_then(|bytes| lists(&bytes))),
            Some((id, question)) => {
                let bytes = question.encode().and_then(|request| ask(Some(&request), MAX_ANSWER));
                let (serial, answer) =
                    (question.serial.clone(), bytes.and_then(|bytes| question.read(&bytes)));
                Content::Answer { id: *id, serial, is_unchecked: question.signature_bypass, answer }
            }
        };
        Fetched { url: self.url.clone(), content }
    }
}

/// One list as DER, or several as PEM.
fn lists(bytes: &[u8]) -> Result<Vec<RevocationList>, Failure> {
    let malformed = |reason: &dyn std::fmt::Display| {
        Outcome::Malformed.because(format_args!("the CRL is unusable: {reason}"))
    };
    let parse = |der: &[u8]| {
        let list = RevocationList::parse(der).map_err(|cause| malformed(&cause))?;
        list.shortcoming.map_or(Ok(list), |reason| Err(malformed(&reason)))
    };
    if bytes.first() == Some(&DER_SEQUENCE) {
        return Ok(vec![parse(bytes)?]);
    }
    let blocks = Pem::iter_from_buffer(bytes).take(MAX_LISTS + 1);
    let blocks =
        blocks.map(|block| parse(&block.map_err(|_| malformed(&"it is neither DER nor PEM"))?.contents));
    match blocks.collect::<Result<Vec<_>, _>>()? {
        lists if lists.is_empty() => Err(malformed(&"it is neither DER nor PEM")),
        lists if lists.len() > MAX_LISTS => {
            Err(malformed(&format_args!("it holds more than {MAX_LISTS} lists")))
        }
        lists => Ok(lists),
    }
}

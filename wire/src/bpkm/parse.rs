//! From bytes to a BPKM message.

use super::attribute::{self as attr, Attributes};
use super::keys::DIGEST_LEN;
use super::*;

const HEADER_LEN: usize = 4;
/// Auth Request, Key Request, Auth Info and SA Map Request.
const REQUEST_CODES: [u8; 4] = [4, 7, 12, 13];

impl Message {
    /// Parses a message that starts at its Code byte. Unknown attributes and padding are ignored.
    pub fn parse(bytes: &[u8]) -> Result<(Self, Signature<'_>), Error> {
        let &[code, identifier, len_high, len_low] = bytes.first_chunk().ok_or(Error::BadLength)?;
        let len = usize::from(u16::from_be_bytes([len_high, len_low]));
        let limit = if REQUEST_CODES.contains(&code) { MAX_REQUEST_LEN } else { MAX_ATTRIBUTES_LEN };
        let bytes = bytes.get(..HEADER_LEN + len).filter(|_| len <= limit);
        let bytes = bytes.ok_or(Error::BadLength)?;
        let attributes = Attributes::parse(&bytes[HEADER_LEN..])?;
        let body = body(code, &attributes)?;
        let mut signature = Signature { covered: &[], digest: &[] };
        if body.is_signed() {
            let digest = attributes.all(attr::HMAC_DIGEST).last();
            let digest = digest.ok_or(Error::MissingAttribute(attr::HMAC_DIGEST))?;
            if digest.len() != DIGEST_LEN || attributes.last_kind() != Some(attr::HMAC_DIGEST) {
                return Err(Error::BadAttribute(attr::HMAC_DIGEST));
            }
            signature = Signature { covered: &bytes[..bytes.len() - attr::HEADER_LEN - DIGEST_LEN], digest };
        }
        Ok((Self { identifier, body }, signature))
    }
}

fn body(code: u8, from: &Attributes<'_>) -> Result<Body, Error> {
    let said = || from.array(attr::SAID).map(u16::from_be_bytes);
    Ok(match code {
        4 => Body::AuthRequest(auth_request(from)?),
        5 => Body::AuthReply(auth_reply(from)?),
        6 => Body::AuthReject(fault(from)?),
        7 => Body::KeyRequest {
            identification: identification(from)?,
            auth_sequence: sequence(from)?,
            said: said()?,
        },
        8 => Body::KeyReply(KeyReply {
            auth_sequence: sequence(from)?,
            said: said()?,
            multicast: from.optional(attr::SA_FLAG).map(|flag| flag == [1]),
            teks: at_least_one(from, attr::TEK_PARAMETERS, tek_parameters)?,
        }),
        9 => Body::KeyReject { auth_sequence: sequence(from)?, said: said()?, fault: fault(from)? },
        10 => Body::AuthInvalid(fault(from)?),
        11 => Body::TekInvalid { auth_sequence: sequence(from)?, said: said()?, fault: fault(from)? },
        12 => Body::AuthInfo { ca_certificate: from.bytes(attr::CA_CERTIFICATE)?.to_vec() },
        13 => Body::MapRequest { identification: identification(from)?, group: group(from)? },
        14 => {
            Body::MapReply { group: group(from)?, association: descriptor(from.bytes(attr::SA_DESCRIPTOR)?)? }
        }
        15 => Body::MapReject { group: group(from)?, fault: fault(from)? },
        _ => return Err(Error::UnknownCode(code)),
    })
}

fn auth_request(from: &Attributes<'_>) -> Result<AuthRequest, Error> {
    let credentials = from.optional(attr::CM_CERTIFICATE).map(|certificate| {
        let (suites, []) = from.compound(attr::SECURITY_CAPABILITIES)?.bytes(attr::SUITE_LIST)?.as_chunks()
        else {
            return Err(Error::BadAttribute(attr::SUITE_LIST));
        };
        let suites = suites.iter().map(|&suite| u16::from_be_bytes(suite)).collect();
        Ok(Credentials { certificate: certificate.to_vec(), suites })
    });
    Ok(AuthRequest {
        identification: identification(from)?,
        credentials: credentials.transpose()?,
        saids: at_least_one(from, attr::SAID, said_value)?,
    })
}

fn auth_reply(from: &Attributes<'_>) -> Result<AuthReply, Error> {
    let sids: Vec<Said> = from.all(attr::SAID).map(valid_said).collect::<Result<_, _>>()?;
    let associations =
        if sids.is_empty() { at_least_one(from, attr::SA_DESCRIPTOR, descriptor)? } else { Vec::new() };
    Ok(AuthReply {
        encrypted_key: from.bytes(attr::AUTH_KEY)?.to_vec(),
        lifetime: u32::from_be_bytes(from.array(attr::KEY_LIFETIME)?),
        sequence: sequence(from)?,
        associations,
        sids,
    })
}

fn at_least_one<T>(
    from: &Attributes<'_>,
    kind: u8,
    read: impl Fn(&[u8]) -> Result<T, Error>,
) -> Result<Vec<T>, Error> {
    from.bytes(kind)?;
    from.all(kind).map(read).collect()
}

fn said_value(value: &[u8]) -> Result<u16, Error> {
    value.try_into().map(u16::from_be_bytes).map_err(|_| Error::BadAttribute(attr::SAID))
}

fn valid_said(value: &[u8]) -> Result<Said, Error> {
    Said::new(said_value(value)?).ok_or(Error::BadAttribute(attr::SAID))
}

fn sequence(from: &Attributes<'_>) -> Result<KeySeq, Error> {
    match from.byte(attr::KEY_SEQUENCE)? {
        value @ 0..16 => Ok(KeySeq::wrapping(value)),
        _ => Err(Error::BadAttribute(attr::KEY_SEQUENCE)),
    }
}

fn identification(from: &Attributes<'_>) -> Result<Identification, Error> {
    let from = from.compound(attr::CM_IDENTIFICATION)?;
    Ok(Identification {
        serial_number: from.bytes(attr::SERIAL_NUMBER)?.to_vec(),
        manufacturer: from.array(attr::MANUFACTURER_ID)?,
        mac: MacAddr(from.array(attr::MAC_ADDRESS)?),
        public_key: from.bytes(attr::RSA_PUBLIC_KEY)?.to_vec(),
    })
}

fn tek_parameters(value: &[u8]) -> Result<TekParameters, Error> {
    let from = Attributes::parse(value)?;
    Ok(TekParameters {
        wrapped: from.bytes(attr::TEK)?.to_vec(),
        lifetime: u32::from_be_bytes(from.array(attr::KEY_LIFETIME)?),
        sequence: sequence(&from)?,
        iv: from.bytes(attr::CBC_IV)?.to_vec(),
    })
}

fn descriptor(value: &[u8]) -> Result<SaDescriptor, Error> {
    let from = Attributes::parse(value)?;
    let kind = match from.byte(attr::SA_TYPE)? {
        0 => SaType::Primary,
        1 => SaType::Static,
        2 => SaType::Dynamic,
        _ => return Err(Error::BadAttribute(attr::SA_TYPE)),
    };
    let suite = u16::from_be_bytes(from.array(attr::SUITE)?);
    Ok(SaDescriptor { said: valid_said(from.bytes(attr::SAID)?)?, kind, suite })
}

fn group(from: &Attributes<'_>) -> Result<IpAddr, Error> {
    let query = from.compound(attr::SA_QUERY)?;
    if query.byte(attr::SA_QUERY_TYPE)? != QUERY_MULTICAST {
        return Err(Error::BadAttribute(attr::SA_QUERY_TYPE));
    }
    // The standard's attribute holds IPv4 only. Sixteen bytes are taken as an IPv6 group.
    let ipv6 = query.array::<16>(attr::IP_ADDRESS).map(IpAddr::from);
    query.array::<4>(attr::IP_ADDRESS).map(IpAddr::from).or(ipv6)
}

fn fault(from: &Attributes<'_>) -> Result<Fault, Error> {
    let text = printable(from.optional(attr::DISPLAY_STRING).unwrap_or_default());
    Ok(Fault { code: ErrorCode(from.byte(attr::ERROR_CODE)?), text })
}

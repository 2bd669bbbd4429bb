//! Reading files as people save them, and writing to the terminal.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::failure::Failure;

/// The largest file that is read.
const MAX_MIB: u64 = 64;
const DER_SEQUENCE: u8 = 0x30;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot be read: {0}")]
    Io(#[from] io::Error),
    #[error("is larger than {MAX_MIB} MiB")]
    TooLarge,
    #[error("is not UTF-8 or UTF-16 text at line {0}; save it as UTF-8")]
    Encoding(usize),
    #[error("holds no {0}, as DER or as PEM")]
    NoObject(&'static str),
    #[error("has a damaged PEM block")]
    BadPem,
}

pub fn read(path: &Path) -> Result<Vec<u8>, Error> {
    let file = File::open(path)?;
    if file.metadata()?.len() > MAX_MIB << 20 { Err(Error::TooLarge) } else { read_all(file) }
}

pub fn read_all(reader: impl Read) -> Result<Vec<u8>, Error> {
    let mut bytes = Vec::new();
    reader.take((MAX_MIB << 20) + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_MIB << 20 { Err(Error::TooLarge) } else { Ok(bytes) }
}

/// Text in which every character matters.
pub fn read_text(path: &Path) -> Result<String, Error> {
    let text = decode(&read(path)?);
    match text.find([char::REPLACEMENT_CHARACTER, '\0']) {
        Some(at) => Err(Error::Encoding(line_of(&text, at))),
        None => Ok(text),
    }
}

/// UTF-8 or UTF-16, with or without a byte-order mark. Line ends become `\n`, and bad bytes U+FFFD.
pub fn decode(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16_lossy(&bytes.as_chunks().0.iter().map(|&pair| unit(pair)).collect::<Vec<_>>())
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
}

pub fn is_text(bytes: &[u8]) -> bool {
    !decode(bytes).contains(|character: char| character.is_control() && !character.is_whitespace())
}

/// The line, from 1, that a byte of `text` is on.
pub fn line_of(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|&byte| byte == b'\n').count()
}

/// The one DER object in a file, or every PEM block with this label, whatever text surrounds them.
pub fn read_der(path: &Path, label: &'static str) -> Result<Vec<Vec<u8>>, Error> {
    der_objects(&read(path)?, label)
}

pub fn der_objects(bytes: &[u8], label: &'static str) -> Result<Vec<Vec<u8>>, Error> {
    if let [DER_SEQUENCE, 0x80..=0x84, ..] = bytes {
        return Ok(vec![bytes.into()]);
    }
    let (text, end) = (decode(bytes), format!("-----END {label}-----"));
    let block =
        |rest: &str| STANDARD.decode(rest.split_once(&end)?.0.split_whitespace().collect::<String>()).ok();
    let blocks: Option<Vec<_>> = text.split(&format!("-----BEGIN {label}-----")).skip(1).map(block).collect();
    Some(blocks.ok_or(Error::BadPem)?).filter(|blocks| !blocks.is_empty()).ok_or(Error::NoObject(label))
}

pub fn to_pem(label: &str, der: &[u8]) -> String {
    let lines: Vec<String> = der.chunks(48).map(|chunk| STANDARD.encode(chunk)).collect();
    format!("-----BEGIN {label}-----\n{}\n-----END {label}-----\n", lines.join("\n"))
}

/// Outside text, without the characters that would act on a terminal or split a line.
pub fn plain(text: &str) -> String {
    text.chars().map(|character| if character.is_control() { '?' } else { character }).collect()
}

/// Writes to standard output. A reader that has seen enough, such as `head`, is no failure.
pub fn print(text: &str) -> Result<(), Failure> {
    let mut out = io::stdout().lock();
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => {
            Err(Failure::Failed(format!("cannot write the output: {cause}")))
        }
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_encoding_reads_the_same() {
        let windows = "\u{feff}a = \"é\"\r\nb = 2\r\n";
        let little: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = windows.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [windows.as_bytes(), &little, &big, &little[2..], &big[2..]] {
            assert_eq!(decode(bytes), "a = \"é\"\nb = 2\n");
        }
    }
}

//! The downstream service extended header (MULPI 6.2.5.6), read apart from Sheath's code for it.

const BP_DOWN: u8 = 4;
const DOWNSTREAM_SERVICE: u8 = 8;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Label {
    pub(crate) dsid: Option<u32>,
    /// The sequence change count, and the packet sequence number.
    pub(crate) sequence: Option<(bool, u16)>,
}

impl Label {
    /// Of a MAC frame. `None` if the element is malformed or repeated, or if BP_DOWN is not first (SEC 6.3).
    pub(crate) fn of(frame: &[u8]) -> Option<Self> {
        let (&[control, len, _, _], rest) = frame.split_first_chunk()?;
        let (all, mut label) = (rest.get(..usize::from((control & 1) * len))?, None);
        let mut elements = all;
        while let Some((&first, rest)) = elements.split_first() {
            let (value, rest) = rest.split_at_checked((first & 15).into())?;
            match first >> 4 {
                BP_DOWN if elements.len() != all.len() => return None,
                DOWNSTREAM_SERVICE if label.replace(Self::read(value)?).is_some() => return None,
                _ => elements = rest,
            }
        }
        Some(label.unwrap_or_default())
    }

    fn read(value: &[u8]) -> Option<Self> {
        let sequence = match *value {
            [_] => return Some(Self::default()),
            [_, _, _] => None,
            [first, _, _, high, low] => Some((first & 0x10 != 0, u16::from_be_bytes([high, low]))),
            _ => return None,
        };
        let dsid = u32::from_be_bytes([0, value[0] & 15, value[1], value[2]]);
        (dsid != 0).then_some(Self { dsid: Some(dsid), sequence })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_is_read_and_each_fault_refused() {
        let of = |elements: &[u8]| Label::of(&[&[1, elements.len() as u8, 0, 99], elements].concat());
        let label = |dsid, sequence| Some(Label { dsid, sequence });
        assert_eq!(of(&[0x44, 0x21, 0xa2, 0x60, 0, 0x83, 0x01, 0x23, 0x45]), label(Some(0x12345), None));
        assert_eq!(of(&[0x85, 0xf1, 0x23, 0x45, 1, 2]), label(Some(0x12345), Some((true, 0x102))));
        assert_eq!(of(&[0x85, 0xe1, 0x23, 0x45, 1, 2]), label(Some(0x12345), Some((false, 0x102))));
        assert_eq!([of(&[0x81, 0xe0]), Label::of(&[0, 9, 0, 99])], [label(None, None); 2]);
        let faults: [&[u8]; 5] = [
            &[0x83, 1, 2, 3, 0x44, 0x21, 0xa2, 0x60, 0], // BP_DOWN is not first
            &[0x83, 1, 2, 3, 0x81, 0],
            &[0x84, 1, 2, 3, 4],
            &[0x83, 0xe0, 0, 0],
            &[0x85, 1, 2, 3],
        ];
        assert_eq!(faults.map(of), [None; 5]);
    }
}

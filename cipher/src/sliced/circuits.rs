//! The S-boxes as circuits. `circuits.txt` is read, and checked against the standard's tables, at compile time.

use crate::des_standard::S;

/// The signal that is always one. The inputs come before it, and the gates after.
pub(super) const ONE: usize = 6;
pub(super) const MAX_GATES: usize = 64;
/// For each kind of circuit, as many as `rounds` unrolls.
const MAX_STEPS: [usize; 2] = [384, 256];

#[derive(Clone, Copy)]
pub(super) struct Circuit {
    pub(super) gates: [Gate; MAX_GATES],
    pub(super) len: usize,
    /// The signals of the value's bits, the most significant first.
    pub(super) outputs: [usize; 4],
}

#[derive(Clone, Copy)]
pub(super) struct Gate {
    /// Bit `4a + 2b + c` is its output for those inputs.
    pub(super) table: i32,
    pub(super) inputs: [usize; 3],
}

/// Those of two-input gates, then those of three-input ones.
pub(super) static CIRCUITS: [[Circuit; 8]; 2] = {
    let blank = Circuit { gates: [Gate { table: 0, inputs: [0; 3] }; MAX_GATES], len: 0, outputs: [0; 4] };
    let (mut all, mut text, mut line) = ([[blank; 8]; 2], Text(include_bytes!("circuits.txt")), 0);
    while line < 16 {
        assert!(text.number(10) == 2 + line / 8 && text.number(10) == line % 8, "the lines are out of order");
        let circuit = &mut all[line / 8][line % 8];
        text.read(2 + line / 8, circuit);
        assert!(circuit.computes(&S[line % 8]), "a circuit differs from its S-box");
        line += 1;
    }
    all
};

/// For each kind of circuit, the S-box and the gate of each step of a round. The S-box is 8 after the last.
pub(super) static ORDERS: [[(usize, usize); MAX_STEPS[0]]; 2] = {
    let (mut orders, mut text, mut kind) =
        ([[(8, 0); MAX_STEPS[0]]; 2], Text(include_bytes!("order.txt")), 0);
    while kind < 2 {
        let (mut done, mut left, mut step) = ([0; 8], 8, 0);
        while left > 0 {
            let sbox = text.number(10);
            assert!(done[sbox] < CIRCUITS[kind][sbox].len, "an S-box has more steps than gates");
            (orders[kind][step], step) = ((sbox, done[sbox]), step + 1);
            done[sbox] += 1;
            left -= (done[sbox] == CIRCUITS[kind][sbox].len) as usize;
        }
        assert!(step <= MAX_STEPS[kind], "a round has more steps than are unrolled");
        kind += 1;
    }
    orders
};

/// A gate's output for 64 sets of inputs.
pub(super) const fn apply(table: i32, [a, b, c]: [u64; 3]) -> u64 {
    let (mut output, mut row) = (0, 0);
    while row < 8 {
        if table >> row & 1 == 1 {
            output |= matching(a, row & 4) & matching(b, row & 2) & matching(c, row & 1);
        }
        row += 1;
    }
    output
}

const fn matching(signal: u64, bit: i32) -> u64 {
    if bit == 0 { !signal } else { signal }
}

impl Circuit {
    /// Whether no gate before this one takes a signal.
    pub(super) const fn is_first_to_use(&self, mut gate: usize, signal: usize) -> bool {
        let is_used = self.gates[gate].takes(signal);
        while gate > 0 && !self.gates[gate - 1].takes(signal) {
            gate -= 1;
        }
        is_used && gate == 0
    }

    /// Bit `n` of a signal is its value when the inputs spell `n`.
    const fn computes(&self, table: &[u8; 64]) -> bool {
        let (mut signals, mut place) = ([u64::MAX; ONE + 1 + MAX_GATES], 0);
        while place < ONE {
            signals[place] = !(u64::MAX / ((1 << (32 >> place)) + 1));
            place += 1;
        }
        while place < ONE + self.len {
            let Gate { table, inputs: [a, b, c] } = self.gates[place - ONE];
            assert!(a <= place && b <= place && c <= place, "a gate comes before its input");
            place += 1;
            signals[place] = apply(table, [signals[a], signals[b], signals[c]]);
        }
        let mut case = 0;
        while case < 4 * 64 {
            let (input, bit) = (case / 4, case % 4);
            let value = table[(input & 32) | (input & 1) << 4 | (input >> 1 & 15)];
            if signals[self.outputs[bit]] >> input & 1 != (value >> (3 - bit) & 1) as u64 {
                return false;
            }
            case += 1;
        }
        true
    }
}

impl Gate {
    const fn takes(&self, signal: usize) -> bool {
        self.inputs[0] == signal || self.inputs[1] == signal || self.inputs[2] == signal
    }
}

struct Text(&'static [u8]);

impl Text {
    const fn read(&mut self, inputs: usize, circuit: &mut Circuit) {
        let len = self.number(10);
        while circuit.len < len {
            let (table, a, b) = (self.number(16) as i32, self.number(10), self.number(10));
            assert!(inputs == 3 || matches!(table, 0xc0 | 0xfc | 0x3c | 0x0c), "AVX2 has no such gate");
            let c = if inputs == 3 { self.number(10) } else { a };
            circuit.gates[circuit.len] = Gate { table, inputs: [a, b, c] };
            circuit.len += 1;
        }
        circuit.outputs = [self.number(10), self.number(10), self.number(10), self.number(10)];
    }

    /// The next, past any separators and comments.
    const fn number(&mut self, radix: u32) -> usize {
        let (mut value, mut is_comment) = (None, false);
        while let [byte, rest @ ..] = self.0 {
            is_comment = *byte == b'#' || is_comment && *byte != b'\n';
            value = match ((*byte as char).to_digit(radix), value) {
                (Some(digit), Some(value)) => Some(value * radix + digit),
                (Some(digit), None) if !is_comment => Some(digit),
                (_, None) => None,
                (None, Some(_)) => break,
            };
            self.0 = rest;
        }
        value.expect("the circuits are cut short") as usize
    }
}

//! Tables that are declared once, as an index and a list of columns, and the lookups over them.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::rc::Rc;

use serde::{Deserialize, Serialize};

use crate::{Env, Failure, Oid, Status, Value, VarBind};

/// The values that a writable object takes.
#[derive(Clone, Copy, Debug)]
pub enum Syntax {
    Integer(i32, i32),
    OneOf(&'static [i32]),
    Gauge(u32, u32),
    /// With a range of lengths.
    Octets(usize, usize),
    /// With a list of lengths.
    Sized(&'static [usize]),
}

impl Syntax {
    pub const TRUTH: Self = Self::Integer(1, 2);
    /// All but notReady, which may only be read.
    pub const ROW_STATUS: Self = Self::OneOf(&[1, 2, 4, 5, 6]);

    fn check(self, value: &Value) -> Result<Cell, Status> {
        let number = |fits: bool, number: i64| fits.then_some(Cell::Number(number)).ok_or(Status::WrongValue);
        let bytes =
            |fits: bool, bytes: &[u8]| fits.then(|| Cell::Bytes(bytes.to_vec())).ok_or(Status::WrongLength);
        match (self, value) {
            (Self::Integer(min, max), &Value::Integer(value)) => {
                number((min..=max).contains(&value), value.into())
            }
            (Self::OneOf(values), &Value::Integer(value)) => number(values.contains(&value), value.into()),
            (Self::Gauge(min, max), &Value::Gauge32(value)) => {
                number((min..=max).contains(&value), value.into())
            }
            (Self::Octets(min, max), Value::OctetString(value)) => {
                bytes((min..=max).contains(&value.len()), value)
            }
            (Self::Sized(lens), Value::OctetString(value)) => bytes(lens.contains(&value.len()), value),
            _ => Err(Status::WrongType),
        }
    }

    /// A cell as this syntax carries it. Bytes too long for it read as empty.
    pub fn value(self, cell: &Cell) -> Value {
        match (self, cell) {
            (Self::Gauge(..), &Cell::Number(number)) => Value::Gauge32(number as u32),
            (_, &Cell::Number(number)) => crate::values::integer(number),
            (Self::Octets(_, max), Cell::Bytes(bytes)) if bytes.len() > max => crate::values::octets([]),
            (_, Cell::Bytes(bytes)) => crate::values::octets(bytes),
        }
    }
}

/// A written value that has passed its syntax.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Cell {
    Number(i64),
    Bytes(Vec<u8>),
}

impl Cell {
    /// 0 for bytes.
    pub fn number(&self) -> i64 {
        if let Self::Number(number) = *self { number } else { 0 }
    }

    /// Empty for a number.
    pub fn bytes(&self) -> &[u8] {
        if let Self::Bytes(bytes) = self { bytes } else { &[] }
    }
}

type Seek<S, const N: usize> = dyn Fn(&S, [u32; N]) -> Option<[u32; N]>;
type Fetch<S, R, const N: usize> = dyn Fn(&S, Env<'_>, [u32; N]) -> Option<R>;
type Read<R> = dyn Fn(&R) -> Option<Value>;

/// How to find the rows, of type `R`, of a table over state `S` whose index has `N` sub-identifiers.
pub struct Rows<S, R, const N: usize> {
    bounds: [(u32, u32); N],
    seek: Box<Seek<S, N>>,
    fetch: Box<Fetch<S, R, N>>,
}

impl<S, R, const N: usize> Rows<S, R, N> {
    /// `seek` gives the first index at or after one. Both it and `fetch` are only given indices in `bounds`.
    pub fn new(
        bounds: [(u32, u32); N],
        seek: impl Fn(&S, [u32; N]) -> Option<[u32; N]> + 'static,
        fetch: impl Fn(&S, Env<'_>, [u32; N]) -> Option<R> + 'static,
    ) -> Self {
        Self { bounds, seek: Box::new(seek), fetch: Box::new(fetch) }
    }

    fn exact(&self, index: &[u32]) -> Option<[u32; N]> {
        index
            .try_into()
            .ok()
            .filter(|_| index.iter().zip(self.bounds).all(|(part, (min, max))| (min..=max).contains(part)))
    }

    /// The least index within bounds that comes after `after`, which may be any list of numbers.
    fn successor(&self, after: &[u32]) -> Option<[u32; N]> {
        let valid = after
            .iter()
            .zip(self.bounds)
            .take_while(|&(part, (min, max))| (min..=max).contains(part))
            .count();
        // Keep as long a prefix as possible, raise the next part, and let the rest be least.
        (0..N.min(valid + 1)).rev().find_map(|kept| {
            let (min, max) = self.bounds[kept];
            let raised = after.get(kept).map_or(Some(min), |part| part.checked_add(1))?.max(min);
            let part = |place: usize| {
                if place < kept {
                    after[place]
                } else if place == kept {
                    raised
                } else {
                    self.bounds[place].0
                }
            };
            (raised <= max).then(|| std::array::from_fn(part))
        })
    }
}

impl<S, R> Rows<S, R, 1> {
    /// A table with the one row `index`. Scalars are the columns of a row 0.
    pub fn single(index: u32, fetch: impl Fn(&S, Env<'_>) -> R + 'static) -> Self {
        Self::new([(index, index)], |_, index| Some(index), move |state, env, _| Some(fetch(state, env)))
    }
}

type Next<S> = dyn Fn(&S, &[u32]) -> Option<Vec<u32>>;
type FetchNamed<S, R> = dyn Fn(&S, &[u32]) -> Option<R>;
type IsIndex = dyn Fn(&[u32]) -> bool;

/// As [`Rows`], for a table whose indices differ in length, such as one by name.
pub struct NamedRows<S, R> {
    is_index: Box<IsIndex>,
    next: Box<Next<S>>,
    fetch: Box<FetchNamed<S, R>>,
}

impl<S, R> NamedRows<S, R> {
    /// `next` gives the first index after any list of numbers. `fetch` is only given what `is_index` accepts.
    pub fn new(
        is_index: impl Fn(&[u32]) -> bool + 'static,
        next: impl Fn(&S, &[u32]) -> Option<Vec<u32>> + 'static,
        fetch: impl Fn(&S, &[u32]) -> Option<R> + 'static,
    ) -> Self {
        Self { is_index: Box::new(is_index), next: Box::new(next), fetch: Box::new(fetch) }
    }
}

/// What a column needs of its table.
trait Table<S, R> {
    /// `None` if there could never be such a row, and `Some(None)` if there is none now.
    fn row(&self, state: &S, env: Env<'_>, index: &[u32]) -> Option<Option<R>>;
    /// Whatever the table's own functions say, it only moves forward.
    fn after(&self, state: &S, index: &[u32]) -> Option<Vec<u32>>;
}

impl<S, R, const N: usize> Table<S, R> for Rows<S, R, N> {
    fn row(&self, state: &S, env: Env<'_>, index: &[u32]) -> Option<Option<R>> {
        self.exact(index).map(|index| (self.fetch)(state, env, index))
    }

    fn after(&self, state: &S, index: &[u32]) -> Option<Vec<u32>> {
        let from = self.successor(index)?;
        Some((self.seek)(state, from)?.max(from).into())
    }
}

impl<S, R> Table<S, R> for NamedRows<S, R> {
    fn row(&self, state: &S, _: Env<'_>, index: &[u32]) -> Option<Option<R>> {
        (self.is_index)(index).then(|| (self.fetch)(state, index))
    }

    fn after(&self, state: &S, index: &[u32]) -> Option<Vec<u32>> {
        (self.next)(state, index).filter(|next| next[..] > *index)
    }
}

/// One column. `W` tells the MIB what a write to it means.
pub struct Column<R, W> {
    read: Box<Read<R>>,
    write: Option<(Syntax, W)>,
}

impl<R, W> Column<R, W> {
    /// A row for which `read` gives `None` has no instance.
    pub fn new<V: Into<Option<Value>>>(read: impl Fn(&R) -> V + 'static) -> Self {
        Self { read: Box::new(move |row| read(row).into()), write: None }
    }

    #[must_use]
    pub fn writable(self, syntax: Syntax, target: W) -> Self {
        Self { write: Some((syntax, target)), ..self }
    }
}

/// A binding of a SET that names a writable object, with a value of its syntax and an index in bounds.
#[derive(Clone, Debug)]
pub struct Assignment<W> {
    pub target: W,
    pub index: Vec<u32>,
    pub cell: Cell,
    pub row_exists: bool,
    /// Its place in the request, from 1.
    pub position: usize,
}

trait Object<S, W> {
    fn get(&self, state: &S, env: Env<'_>, index: &[u32]) -> Option<Value>;
    fn next(&self, state: &S, env: Env<'_>, after: &[u32]) -> Option<(Vec<u32>, Value)>;
    fn assign(
        &self,
        state: &S,
        env: Env<'_>,
        index: &[u32],
        value: &Value,
    ) -> Result<(W, Cell, bool), Status>;
}

impl<S, R, W: Clone> Object<S, W> for (Rc<dyn Table<S, R>>, Column<R, W>) {
    fn get(&self, state: &S, env: Env<'_>, index: &[u32]) -> Option<Value> {
        (self.1.read)(&self.0.row(state, env, index)??)
    }

    fn next(&self, state: &S, env: Env<'_>, after: &[u32]) -> Option<(Vec<u32>, Value)> {
        let mut index = self.0.after(state, after)?;
        loop {
            if let Some(value) = self.get(state, env, &index) {
                return Some((index, value));
            }
            index = self.0.after(state, &index)?;
        }
    }

    fn assign(
        &self,
        state: &S,
        env: Env<'_>,
        index: &[u32],
        value: &Value,
    ) -> Result<(W, Cell, bool), Status> {
        let (syntax, target) = self.1.write.clone().ok_or(Status::NotWritable)?;
        let cell = syntax.check(value)?;
        Ok((target, cell, self.0.row(state, env, index).ok_or(Status::NoCreation)?.is_some()))
    }
}

/// Every object of a MIB over state `S`, by OID.
pub struct Registry<S, W>(BTreeMap<Vec<u32>, Box<dyn Object<S, W>>>);

impl<S, W> Default for Registry<S, W> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<S: 'static, W: Clone + 'static> Registry<S, W> {
    /// Adds the columns under a table's entry, each with its number. A column numbered 0 is left out.
    pub fn table<R: 'static, const N: usize>(
        &mut self,
        entry: &[u32],
        rows: Rows<S, R, N>,
        columns: impl IntoIterator<Item = (u32, Column<R, W>)>,
    ) {
        self.add(entry, Rc::new(rows), columns);
    }

    /// As [`Self::table`].
    pub fn named_table<R: 'static>(
        &mut self,
        entry: &[u32],
        rows: NamedRows<S, R>,
        columns: impl IntoIterator<Item = (u32, Column<R, W>)>,
    ) {
        self.add(entry, Rc::new(rows), columns);
    }

    /// Takes out a column or a scalar, so that another can be declared in its place.
    pub fn remove(&mut self, object: &[u32]) {
        self.0.remove(object);
    }

    fn add<R: 'static>(
        &mut self,
        entry: &[u32],
        rows: Rc<dyn Table<S, R>>,
        columns: impl IntoIterator<Item = (u32, Column<R, W>)>,
    ) {
        for (number, column) in columns.into_iter().filter(|&(number, _)| number != 0) {
            let repeated = self.0.insert([entry, &[number]].concat(), Box::new((rows.clone(), column)));
            assert!(repeated.is_none(), "column {number} of {entry:?} is declared twice");
        }
    }

    pub fn get(&self, state: &S, env: Env<'_>, oid: &[u32]) -> Value {
        self.find(oid).map_or(Value::NoSuchObject, |(object, index)| {
            object.get(state, env, index).unwrap_or(Value::NoSuchInstance)
        })
    }

    pub fn next(&self, state: &S, env: Env<'_>, oid: &[u32]) -> Option<VarBind> {
        let (start, mut after) =
            self.find(oid).map_or((oid, &[][..]), |(_, index)| oid.split_at(oid.len() - index.len()));
        self.0.range::<[u32], _>((Bound::Included(start), Bound::Unbounded)).find_map(|(name, object)| {
            let (index, value) = object.next(state, env, std::mem::take(&mut after))?;
            Some(VarBind::new(Oid::new(name.iter().copied().chain(index)), value))
        })
    }

    /// Checks each binding by itself, in the order of RFC 3416, section 4.2.5.
    pub fn assignments(
        &self,
        state: &S,
        env: Env<'_>,
        bindings: &[VarBind],
    ) -> Result<Vec<Assignment<W>>, Failure> {
        let mut seen = BTreeMap::new();
        let one = |(position, binding): (usize, &VarBind)| {
            let (object, index) =
                self.find(binding.oid.arcs()).ok_or(Failure(Status::NotWritable, position))?;
            let (target, cell, row_exists) = object
                .assign(state, env, index, &binding.value)
                .map_err(|status| Failure(status, position))?;
            // Two values for one instance would make the order matter.
            if seen.insert(binding.oid.clone(), cell.clone()).is_some_and(|earlier| earlier != cell) {
                return Err(Failure(Status::InconsistentValue, position));
            }
            Ok(Assignment { target, index: index.to_vec(), cell, row_exists, position })
        };
        (1..).zip(bindings).map(one).collect()
    }

    /// The object that `oid` is under, and the rest of `oid`.
    fn find<'a>(&self, oid: &'a [u32]) -> Option<(&dyn Object<S, W>, &'a [u32])> {
        let (name, object) =
            self.0.range::<[u32], _>((Bound::Unbounded, Bound::Included(oid))).next_back()?;
        Some((&**object, oid.strip_prefix(&name[..])?))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(sheath_testkit::seeded(3000))]

        #[test]
        fn the_successor_is_the_least_greater_index(after in prop::collection::vec(prop_oneof![0..6_u32, Just(u32::MAX)], 0..5)) {
            let rows = Rows::<(), (), 3>::new([(1, 3), (0, 2), (2, 4)], |_, _| None, |_, _, _| None);
            let mut all = (1..=3).flat_map(|a| (0..=2).flat_map(move |b| (2..=4).map(move |c| [a, b, c])));
            prop_assert_eq!(rows.successor(&after), all.find(|index| index[..] > after[..]));
        }
    }
}

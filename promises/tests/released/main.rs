//! Every Rust path that commit e88d54c offered, one module for each crate. The test is that this compiles.
//!
//! The lists describe the release and never change. An error here means that a user's program has broken too.
#![allow(
    dead_code,
    unused_imports,
    non_local_definitions,
    clippy::type_complexity,
    clippy::extra_unused_lifetimes
)]

/// These fields can be read, and have these types.
macro_rules! fields {
    ($type:ty: $($field:tt: $field_type:ty),*) => {
        let _ = |value: &$type| { $(let _: *const $field_type = &raw const value.$field;)* };
    };
}

/// The struct has these fields and no others, so a program can build it.
macro_rules! literal {
    ($type:ty: $($field:tt: $field_type:ty),*) => {{
        type Struct = $type;
        let _ = || Struct { $($field: $crate::any()),* };
        fields!($type: $($field: $field_type),*);
    }};
}

/// The enum has these variants, each with exactly these fields. It may have others.
macro_rules! variants {
    ($type:ty: $($name:ident $(($($part:ty),*))? $({ $($field:ident: $field_type:ty),* })?),*) => {{
        type Enum = $type;
        $(let _ = || -> Enum {
            Enum::$name $(($($crate::any::<$part>()),*))? $({ $($field: $crate::any::<$field_type>()),* })?
        };)*
    }};
}

macro_rules! implements {
    ($type:ty: $($bounds:tt)*) => {{
        fn check<T: $($bounds)*>() {}
        check::<$type>();
    }};
}

/// A function with the released signature can pass its arguments on. This pins what a function pointer cannot:
/// generics, `impl Trait` and `const`.
macro_rules! forward {
    ($($keyword:ident)+ [$($generics:tt)*] $($path:ident)::+($($argument:ident: $type:ty),*) $(-> $output:ty)?) => {{
        $($keyword)+ check<$($generics)*>($($argument: $type),*) $(-> $output)? {
            $($path)::+($($argument),*)
        }
    }};
}

mod bench;
mod cli;
mod control;
mod dataplane;
mod dpdk;
mod fuzz;
mod ipsec_mb;
mod modem;
mod rte_acl;
mod snmp;
mod testkit;
mod wire;

/// A program's own type, for a type parameter or to implement a trait.
struct Own;

fn any<T>() -> T {
    unreachable!("nothing here runs")
}

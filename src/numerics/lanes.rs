//! Blocks of samples side by side, and run-time choice of the instruction set.
//!
//! A kernel is plain branch-free scalar code inside [`lanes!`], which the compiler turns into SIMD, wrapped in
//! [`vectorised!`], which compiles it once for each instruction set. Whatever a kernel calls must be
//! `#[inline(always)]`, or it is compiled for the baseline alone.

use std::fmt::Debug;
use std::ops::{Deref, DerefMut, Index, IndexMut};
use std::sync::LazyLock;

use fearless_simd::{Level, Simd};

/// Samples in a block. It is the same on every CPU, so that results are too.
pub const LANES: usize = 64;
pub const HALF_LANES: usize = LANES / 2;

/// What a [`Row`] can hold.
pub trait Element: Copy + Debug + Default + PartialEq {
    type Lanes: Copy + Debug + PartialEq + AsRef<[Self]> + AsMut<[Self]>;
    /// The blocks in a row.
    const BLOCKS: usize;

    fn everywhere(self) -> Self::Lanes;
}

macro_rules! elements {
    ($blocks:literal: $($element:ty),*) => {$(
        impl Element for $element {
            type Lanes = [Self; $blocks * LANES];
            const BLOCKS: usize = $blocks;

            #[inline(always)]
            fn everywhere(self) -> Self::Lanes {
                [self; $blocks * LANES]
            }
        }
    )*};
}

elements!(1: f64, Option<f64>, u64, u32, usize);
// One block of singles is so little work that the calls around it would take as long.
elements!(2: f32);

/// One value for each sample of a block, or in single precision of two blocks, one after the other.
#[derive(Clone, Copy, Debug, PartialEq)]
#[repr(align(64))]
pub struct Row<T: Element>(pub T::Lanes);

impl<T: Element> Row<T> {
    #[inline(always)]
    pub fn splat(value: T) -> Self {
        Self(value.everywhere())
    }

    #[inline(always)]
    pub fn block(&self, at: usize) -> &[T; LANES] {
        &self.0.as_ref().as_chunks().0[at]
    }

    #[inline(always)]
    pub fn width(&self) -> usize {
        T::BLOCKS * LANES
    }
}

impl<T: Element> Default for Row<T> {
    #[inline(always)]
    fn default() -> Self {
        Self::splat(T::default())
    }
}

impl<T: Element> Deref for Row<T> {
    type Target = T::Lanes;

    #[inline(always)]
    fn deref(&self) -> &Self::Target {
        &self.0
    }
}

impl<T: Element> DerefMut for Row<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.0
    }
}

impl<T: Element> Index<usize> for Row<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, lane: usize) -> &T {
        &self.0.as_ref()[lane]
    }
}

impl<T: Element> IndexMut<usize> for Row<T> {
    #[inline(always)]
    fn index_mut(&mut self, lane: usize) -> &mut T {
        &mut self.0.as_mut()[lane]
    }
}

impl Row<f64> {
    /// Adds the lanes pairwise, in a fixed order.
    #[inline(always)]
    pub fn sum(&self) -> f64 {
        let mut partial = self.0;
        let mut width = LANES / 2;
        while width > 0 {
            for lane in 0..width {
                partial[lane] += partial[lane + width];
            }
            width /= 2;
        }
        partial[0]
    }
}

/// Builds a [`Row`] from an expression of the lane number: `lanes!(i => a[i] * b[i])`.
macro_rules! lanes {
    ($lane:ident => $value:expr) => {{
        // A fresh row cannot alias the inputs, which spares the vectoriser its run-time checks.
        let mut row = $crate::numerics::lanes::Row::default();
        #[allow(clippy::needless_range_loop)]
        for $lane in 0..$crate::numerics::lanes::Row::width(&row) {
            row[$lane] = $value;
        }
        row
    }};
}

/// Overwrites a [`Row`] where it stands: `set_lanes!(sum, i => sum[i] + a[i])`. Assigning [`lanes!`] to a row that the
/// expression may read goes through a copy, which without AVX-512 is a call to `memmove`.
macro_rules! set_lanes {
    ($row:expr, $lane:ident => $value:expr) => {
        for $lane in 0..$row.width() {
            $row[$lane] = $value;
        }
    };
}

/// The same where the expression reads only other rows. As an argument, the row is known to overlap none of them.
#[inline(always)]
pub fn write<T: Element>(row: &mut Row<T>, value: impl Fn(usize) -> T) {
    set_lanes!(row, i => value(i));
}

/// Runs a block of code with the best instruction set that the CPU has.
macro_rules! vectorised {
    ($($body:tt)*) => {
        $crate::numerics::lanes::dispatch(#[inline(always)] || { $($body)* })
    };
}

pub(crate) use {lanes, set_lanes, vectorised};

/// The instruction sets that this CPU offers, best first.
pub fn instruction_sets() -> Vec<(&'static str, Level)> {
    #[cfg(target_arch = "x86_64")]
    let offered = {
        let best = Level::new();
        [
            best.as_avx512().map(|token| ("avx512", Level::Avx512(token))),
            best.as_avx2().map(|token| ("avx2", Level::Avx2(token))),
        ]
    };
    #[cfg(target_arch = "aarch64")]
    let offered = [Level::new().as_neon().map(|token| ("neon", Level::Neon(token)))];
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let offered = [None];
    offered.into_iter().flatten().chain([("baseline", Level::baseline())]).collect()
}

/// The instruction set in use: the one that `TELESCOPE_SIMD` names if the CPU has it, or else the best.
#[inline]
pub fn instruction_set() -> &'static (&'static str, Level) {
    static CHOSEN: LazyLock<(&str, Level)> = LazyLock::new(|| {
        let offered = instruction_sets();
        let wanted = std::env::var("TELESCOPE_SIMD").unwrap_or_default();
        *offered.iter().find(|(name, _)| *name == wanted).unwrap_or(&offered[0])
    });
    &CHOSEN
}

/// Without fused multiply-add nothing vectorises, so x86 has no use for a level between AVX2 and the baseline.
#[inline(always)]
pub fn dispatch<T>(kernel: impl FnOnce() -> T) -> T {
    match instruction_set().1 {
        #[cfg(target_arch = "x86_64")]
        Level::Avx512(token) => token.vectorize(kernel),
        #[cfg(target_arch = "x86_64")]
        Level::Avx2(token) => token.vectorize(kernel),
        #[cfg(target_arch = "aarch64")]
        Level::Neon(token) => token.vectorize(kernel),
        _ => baseline(kernel),
    }
}

#[cold]
#[inline(never)]
fn baseline<T>(kernel: impl FnOnce() -> T) -> T {
    kernel()
}

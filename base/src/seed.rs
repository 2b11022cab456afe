//! The one source of randomness.

use rand::SeedableRng;

/// A generator whose sequence is the same on every platform and in every release.
pub type SeededRng = rand_pcg::Pcg64Mcg;

/// A seed from which independent streams are derived by name, so that adding a consumer of
/// randomness never shifts what the others draw.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Seed(pub u64);

impl Seed {
    /// The seed of the part called `label`.
    pub fn derive(self, label: &str) -> Seed {
        label.bytes().fold(self.nth(label.len() as u64), |seed, byte| seed.nth(byte.into()))
    }

    /// The seed of the `index`th of many like parts.
    pub fn nth(self, index: u64) -> Seed {
        Seed(scramble(scramble(self.0) ^ index))
    }

    pub fn rng(self) -> SeededRng {
        SeededRng::seed_from_u64(self.0)
    }
}

/// One step of SplitMix64.
fn scramble(value: u64) -> u64 {
    let value = value.wrapping_add(0x9e37_79b9_7f4a_7c15);
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn derived_seeds_depend_on_parent_label_and_order() {
        let seeds = [
            Seed(1).derive("up"),
            Seed(2).derive("up"),
            Seed(1).derive("pu"),
            Seed(1).derive("u").derive("p"),
            Seed(1).nth(2),
            Seed(2).nth(1),
        ];
        let distinct: std::collections::HashSet<_> = seeds.iter().map(|seed| seed.0).collect();
        assert_eq!(distinct.len(), seeds.len());
    }
}

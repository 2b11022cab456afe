//! Which of a kind's figures are compared between engines, and how near they must be.

pub struct Tolerances {
    /// Above the kind's table of errors.
    pub legend: &'static str,
    pub figures: &'static [Tolerance],
    /// Whether its flows have chunks to replay, and agents to rank by QoE.
    pub has_chunks: bool,
}

#[derive(Debug, PartialEq)]
pub struct Tolerance {
    /// The result field, and how the fields of its errors begin.
    pub field: &'static str,
    pub prefix: &'static str,
    pub name: &'static str,
    pub scale: Scale,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Scale {
    /// A share of the kernel's value, with the most that a trusted engine's median and p90 may be.
    Relative { typical: f64, p90: f64 },
    /// In the field's own unit, with the mean error that a trusted engine may always have.
    Absolute { unit: &'static str, decimals: usize, limit: f64 },
}

/// Of a replayed chunk; the others are results of whole flows.
pub const DOWNLOAD: Tolerance = Tolerance {
    scale: Scale::Relative { typical: 0.05, p90: 0.2 },
    ..relative("download_s", "download", "download time", 0.05)
};
pub const GOODPUT: Tolerance = relative("goodput_kbps", "goodput", "goodput", 0.05);
/// Of any flow that has a rival.
pub const SHARE: Tolerance = absolute("share", "share", "", 3).within(0.1);
pub const LOSS: Tolerance = absolute("loss", "loss", "", 4);

pub const fn relative(
    field: &'static str,
    prefix: &'static str,
    name: &'static str,
    typical: f64,
) -> Tolerance {
    Tolerance { field, prefix, name, scale: Scale::Relative { typical, p90: f64::INFINITY } }
}

pub const fn absolute(
    field: &'static str,
    name: &'static str,
    unit: &'static str,
    decimals: usize,
) -> Tolerance {
    Tolerance {
        field,
        prefix: field,
        name,
        scale: Scale::Absolute { unit, decimals, limit: f64::INFINITY },
    }
}

impl Tolerance {
    /// Makes an absolute error count towards trust.
    pub const fn within(self, limit: f64) -> Tolerance {
        match self.scale {
            Scale::Absolute { unit, decimals, .. } => {
                Tolerance { scale: Scale::Absolute { unit, decimals, limit }, ..self }
            }
            Scale::Relative { .. } => self,
        }
    }
}

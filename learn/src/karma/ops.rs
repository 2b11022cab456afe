//! The two parts of a transformer that are not dense layers, each as one operation with its own
//! gradient. candle's fused versions pass none, and its plain ones take longer than the products.

use candle_core::{CpuStorage, CustomOp1, Layout, Result, Shape, Tensor};

use crate::nn::{log_softmax, slice};

/// The length of a token's vector.
pub const WIDTH: usize = 128;

type Token = [f32; WIDTH];

/// Gives each row zero mean and unit variance. The dense layer that follows supplies the gain and
/// the bias.
pub struct LayerNorm;

/// One head of causal attention over sequences of this many rows. Each input row is a query, a key
/// and a value side by side.
pub struct Attention(pub usize);

impl CustomOp1 for LayerNorm {
    fn name(&self) -> &'static str {
        "layer-norm"
    }

    fn cpu_fwd(&self, input: &CpuStorage, layout: &Layout) -> Result<(CpuStorage, Shape)> {
        let mut rows = slice(input, layout)?.as_chunks::<WIDTH>().0.to_vec();
        rows.iter_mut().for_each(|row| _ = normalise(row));
        Ok((CpuStorage::F32(rows.into_flattened()), layout.shape().clone()))
    }

    fn bwd(&self, input: &Tensor, _: &Tensor, slope: &Tensor) -> Result<Option<Tensor>> {
        let (mut rows, slopes) = (flat(input)?, flat(slope)?);
        for (row, slope) in rows.as_chunks_mut::<WIDTH>().0.iter_mut().zip(slopes.as_chunks().0) {
            let scale = normalise(row);
            let [shift, stretch] = [&[1.0; WIDTH], &*row].map(|v| dot(slope, v) / WIDTH as f32);
            row.iter_mut().zip(slope).for_each(|(x, s)| *x = scale * (s - shift - *x * stretch));
        }
        Tensor::from_vec(rows, input.shape(), input.device()).map(Some)
    }
}

impl CustomOp1 for Attention {
    fn name(&self) -> &'static str {
        "attention"
    }

    fn cpu_fwd(&self, input: &CpuStorage, layout: &Layout) -> Result<(CpuStorage, Shape)> {
        let rows = triples(slice(input, layout)?);
        let mut output = Vec::with_capacity(rows.len());
        let mut shares = Vec::new();
        for sequence in rows.chunks_exact(self.0) {
            for place in 0..self.0 {
                attend(&sequence[..=place], &mut shares);
                let mut mixed = [0.0; WIDTH];
                for ([_, _, value], share) in sequence.iter().zip(&shares) {
                    add(&mut mixed, *share, value);
                }
                output.push(mixed);
            }
        }
        Ok((CpuStorage::F32(output.into_flattened()), (rows.len(), WIDTH).into()))
    }

    fn bwd(&self, input: &Tensor, _: &Tensor, slope: &Tensor) -> Result<Option<Tensor>> {
        let (rows, slopes) = (flat(input)?, flat(slope)?);
        let (rows, slopes) = (triples(&rows), slopes.as_chunks::<WIDTH>().0);
        let mut result = vec![[[0.0; WIDTH]; 3]; rows.len()];
        let (mut shares, mut pulls) = (Vec::new(), Vec::new());
        for (row, slope) in slopes.iter().enumerate() {
            let first = row - row % self.0;
            attend(&rows[first..=row], &mut shares);
            pulls.clear();
            pulls.extend(rows[first..=row].iter().map(|[_, _, value]| dot(slope, value)));
            let mean: f32 = shares.iter().zip(&pulls).map(|(share, pull)| share * pull).sum();
            for (other, (share, pull)) in (first..).zip(shares.iter().zip(&pulls)) {
                let of_score = share * (pull - mean) / (WIDTH as f32).sqrt();
                add(&mut result[row][0], of_score, &rows[other][1]);
                add(&mut result[other][1], of_score, &rows[row][0]);
                add(&mut result[other][2], *share, slope);
            }
        }
        let result = result.into_flattened().into_flattened();
        Tensor::from_vec(result, input.shape(), input.device()).map(Some)
    }
}

/// How the last of `rows` shares its attention among them all.
fn attend(rows: &[[Token; 3]], shares: &mut Vec<f32>) {
    let query = &rows[rows.len() - 1][0];
    shares.clear();
    shares.extend(rows.iter().map(|[_, key, _]| dot(query, key) / (WIDTH as f32).sqrt()));
    log_softmax(shares);
    // Tiny shares would become subnormal numbers, which are very slow.
    shares.iter_mut().for_each(|share| *share = share.max(-30.0).exp());
}

/// Returns the factor that it scaled the row by.
fn normalise(row: &mut Token) -> f32 {
    let mean = dot(row, &[1.0; WIDTH]) / WIDTH as f32;
    row.iter_mut().for_each(|value| *value -= mean);
    let scale = (dot(row, row) / WIDTH as f32 + 1e-5).sqrt().recip();
    row.iter_mut().for_each(|value| *value *= scale);
    scale
}

/// Summed in lanes, so that the compiler may use vector instructions.
fn dot(left: &Token, right: &Token) -> f32 {
    let mut lanes = [0.0; 16];
    for (left, right) in left.as_chunks::<16>().0.iter().zip(right.as_chunks::<16>().0) {
        (0..16).for_each(|lane| lanes[lane] += left[lane] * right[lane]);
    }
    lanes.iter().sum()
}

fn add(sum: &mut Token, factor: f32, values: &Token) {
    sum.iter_mut().zip(values).for_each(|(sum, value)| *sum += factor * value);
}

fn triples(values: &[f32]) -> &[[Token; 3]] {
    values.as_chunks::<WIDTH>().0.as_chunks().0
}

fn flat(tensor: &Tensor) -> Result<Vec<f32>> {
    tensor.flatten_all()?.to_vec1()
}

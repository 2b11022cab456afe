//! The matrix product on the calling thread. candle's own counts the machine's cores and wakes a
//! thread pool on every call, which costs more than the product at our sizes.

use ndarray::linalg::general_mat_mul;
use ndarray::{ArrayView2, ArrayViewMut2};

/// A view of row-major values.
#[derive(Clone, Copy)]
pub struct Matrix<'a>(ArrayView2<'a, f32>);

impl<'a> Matrix<'a> {
    pub fn new(values: &'a [f32], columns: usize) -> Self {
        let view = ArrayView2::from_shape((values.len() / columns, columns), values);
        Matrix(view.expect("the values fill that many rows"))
    }

    pub fn transposed(self) -> Self {
        Matrix(self.0.reversed_axes())
    }

    pub fn times(self, right: Matrix) -> Vec<f32> {
        let mut product = vec![0.0; self.0.nrows() * right.0.ncols()];
        self.add_product(right, &mut product);
        product
    }

    /// Adds `self` times `right` to the row-major `sum`.
    pub fn add_product(self, right: Matrix, sum: &mut [f32]) {
        let sum = ArrayViewMut2::from_shape((self.0.nrows(), right.0.ncols()), sum);
        general_mat_mul(1.0, &self.0, &right.0, 1.0, &mut sum.expect("the sum has that shape"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn multiplies_plain_and_transposed_views() {
        let matrix = Matrix::new(&[1.0, 2.0, 3.0, 4.0, 5.0, 6.0], 3);
        assert_eq!(matrix.times(matrix.transposed()), [14.0, 32.0, 32.0, 77.0]);
        assert_eq!(matrix.transposed().times(Matrix::new(&[1.0, -1.0], 1)), [-3.0; 3]);
    }
}

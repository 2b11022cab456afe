//! The matrix product on the calling thread. candle's own counts the machine's cores and wakes a
//! thread pool on every call, which costs more than the product at our sizes.

/// A view of row-major values.
#[derive(Clone, Copy)]
pub struct Matrix<'a> {
    values: &'a [f32],
    rows: usize,
    columns: usize,
    row_stride: isize,
    column_stride: isize,
}

impl<'a> Matrix<'a> {
    pub fn new(values: &'a [f32], columns: usize) -> Self {
        let rows = values.len() / columns;
        Matrix { values, rows, columns, row_stride: columns as isize, column_stride: 1 }
    }

    pub fn transposed(self) -> Self {
        Matrix {
            values: self.values,
            rows: self.columns,
            columns: self.rows,
            row_stride: self.column_stride,
            column_stride: self.row_stride,
        }
    }

    pub fn times(self, right: Matrix) -> Vec<f32> {
        let mut product = vec![0.0; self.rows * right.columns];
        self.add_product(right, &mut product);
        product
    }

    /// Adds `self` times `right` to the row-major `sum`.
    pub fn add_product(self, right: Matrix, sum: &mut [f32]) {
        assert_eq!(self.columns, right.rows);
        assert_eq!(sum.len(), self.rows * right.columns);
        // SAFETY: `new` and `transposed` keep every (row, column) of a view inside its slice, the
        // assertions do so for `sum`, and `sum` is borrowed exclusively, so it overlaps neither.
        unsafe {
            gemm::gemm(
                self.rows,
                right.columns,
                self.columns,
                sum.as_mut_ptr(),
                1,
                right.columns as isize,
                true,
                self.values.as_ptr(),
                self.column_stride,
                self.row_stride,
                right.values.as_ptr(),
                right.column_stride,
                right.row_stride,
                1.0,
                1.0,
                false,
                false,
                false,
                gemm::Parallelism::None,
            );
        }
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

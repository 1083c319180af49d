//! Matrix products. This is the only module with `unsafe` code: `gemm` takes raw pointers.
#![expect(unsafe_code)]

/// A dense matrix in a slice, stored row by row, or the transpose of one.
#[derive(Clone, Copy)]
pub(crate) struct MatrixView<'a> {
    values: &'a [f32],
    shape: (usize, usize),
    strides: (usize, usize),
}

impl<'a> MatrixView<'a> {
    pub(crate) fn new(values: &'a [f32], height: usize, width: usize) -> Self {
        assert_eq!(values.len(), height * width);
        Self { values, shape: (height, width), strides: (width, 1) }
    }

    pub(super) fn transposed(self) -> Self {
        Self { shape: (self.shape.1, self.shape.0), strides: (self.strides.1, self.strides.0), ..self }
    }
}

/// `out += a * b`, where `out` is stored row by row.
pub(crate) fn add_product(out: &mut [f32], a: MatrixView, b: MatrixView) {
    multiply(out, a, b, true);
}

/// `out = a * b`
pub(super) fn set_product(out: &mut [f32], a: MatrixView, b: MatrixView) {
    multiply(out, a, b, false);
}

fn multiply(out: &mut [f32], a: MatrixView, b: MatrixView, adds: bool) {
    let ((height, depth), width) = (a.shape, b.shape.1);
    assert!(depth == b.shape.0 && out.len() == height * width);
    if out.is_empty() || depth == 0 {
        if !adds {
            out.fill(0.0);
        }
        return;
    }
    // SAFETY: `MatrixView::new` and the assertion above tie every shape and stride to its slice's length,
    // and `out` is borrowed mutably, so it overlaps neither operand.
    unsafe {
        gemm::gemm(
            height,
            width,
            depth,
            out.as_mut_ptr(),
            1,
            width as isize,
            adds,
            a.values.as_ptr(),
            a.strides.1 as isize,
            a.strides.0 as isize,
            b.values.as_ptr(),
            b.strides.1 as isize,
            b.strides.0 as isize,
            1.0,
            1.0,
            false,
            false,
            false,
            gemm::Parallelism::None,
        );
    }
}

//! The numerical gradient check. Some of candle's operations pass no gradient and say nothing.

use base::Seed;
use candle_core::Tensor;

use super::{Init, Params};
use crate::Result;

/// Standard normal values.
pub fn random_tensor(shape: &[usize], seed: Seed) -> Tensor {
    Params::fresh(seed, |builder| builder.tensor("", shape, Init::Normal(1.0))).unwrap().1.detach()
}

/// Asserts, for every parameter, that `loss` changes as its gradient says it does, both along the
/// gradient and across it.
#[track_caller]
pub fn assert_gradients(params: &Params, loss: impl Fn() -> Result<Tensor>) {
    let wrong = wrong_gradients(params, loss).unwrap();
    assert!(wrong.is_empty(), "wrong gradients: {wrong:#?}");
}

fn wrong_gradients(params: &Params, loss: impl Fn() -> Result<Tensor>) -> Result<Vec<String>> {
    let dot = |a: &Tensor, b: &Tensor| (a * b)?.sum_all()?.to_scalar::<f32>().map(f64::from);
    let value = || Ok::<_, crate::Error>(f64::from(loss()?.to_scalar::<f32>()?));
    let rounding = 4.0 * f64::from(f32::EPSILON) * value()?.abs();
    let store = loss()?.backward()?;
    let mut wrong = Vec::new();
    for (name, var) in params.iter() {
        let start = var.detach().copy()?;
        let slope = store.get(var).cloned().unwrap_or(start.zeros_like()?);
        let length = dot(&slope, &slope)?.sqrt();
        for direction in [slope.clone(), random_tensor(var.dims(), Seed(0).derive(name))] {
            let direction = (&direction / dot(&direction, &direction)?.sqrt().max(1e-20))?;
            let claimed = dot(&slope, &direction)?;
            let mut measured = Vec::new();
            // A long step may cross a ReLU's bend and a short one drowns in rounding.
            for step in [1e-2, 3e-3, 1e-3] {
                let at = |distance: f64| {
                    var.set(&(&start + (&direction * distance)?)?)?;
                    value()
                };
                let (before, here, after) = (at(-step)?, at(0.0)?, at(step)?);
                // A bend right beside the point spoils one side, and so the mean of both.
                for change in [(after - before) / 2.0, after - here, here - before] {
                    measured.push((change / step, rounding / step));
                }
            }
            var.set(&start)?;
            if !measured.iter().any(|(m, noise)| (m - claimed).abs() <= 0.02 * length + noise) {
                wrong.push(format!("{name}: claims {claimed}, measured {}", measured[0].0));
            }
        }
    }
    Ok(wrong)
}

#[test]
fn catches_missing_and_wrong_gradients() {
    let (params, x) = Params::fresh(Seed(1), |b| b.tensor("x", &[6], Init::Normal(1.0))).unwrap();
    let fails =
        |loss: &dyn Fn() -> Result<Tensor>| !wrong_gradients(&params, loss).unwrap().is_empty();
    assert!(!fails(&|| Ok(x.sqr()?.sum_all()?)));
    assert!(fails(&|| Ok(x.detach().sqr()?.sum_all()?)));
    assert!(fails(&|| Ok((&x * x.detach())?.sum_all()?)));
}

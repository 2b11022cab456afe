//! Named parameters, drawn from a seed or taken from stored tensors.

use std::collections::BTreeMap;

use base::Seed;
use candle_core::{Device, Tensor, Var};
use rand::RngExt;
use rand_distr::StandardNormal;

use crate::Result;
use crate::weights::WeightsError;

/// How a parameter starts.
#[derive(Debug, Clone, Copy)]
pub enum Init {
    Constant(f32),
    /// Around zero, with this standard deviation.
    Normal(f32),
}

/// Hands a network its parameters.
pub struct Builder<'a>(Source<'a>);

enum Source<'a> {
    Fresh(Seed, &'a mut Params),
    Stored(&'a Tensors),
}

/// The parameters of a network in training. Changing them changes the network.
#[derive(Debug, Clone, Default)]
pub struct Params(BTreeMap<String, Var>);

/// Named `f32` tensors that no longer change.
#[derive(Debug, Clone, Default)]
pub struct Tensors(BTreeMap<String, Tensor>);

impl Builder<'_> {
    /// The parameter called `name`, which no other may be called.
    pub fn tensor(&mut self, name: &str, shape: &[usize], init: Init) -> Result<Tensor> {
        match &mut self.0 {
            Source::Stored(tensors) => tensors.shaped(name, shape).cloned(),
            Source::Fresh(seed, params) => {
                let mut rng = seed.derive(name).rng();
                let values = (0..shape.iter().product()).map(|_: usize| match init {
                    Init::Constant(value) => value,
                    Init::Normal(spread) => spread * rng.sample::<f32, _>(StandardNormal),
                });
                let var = Var::from_vec(values.collect(), shape, &Device::Cpu)?;
                let earlier = params.0.insert(name.to_owned(), var.clone());
                assert!(earlier.is_none(), "two parameters are called {name}");
                Ok(var.into_inner())
            }
        }
    }
}

impl Params {
    /// A network to train, and its parameters.
    pub fn fresh<N>(
        seed: Seed,
        build: impl FnOnce(&mut Builder) -> Result<N>,
    ) -> Result<(Params, N)> {
        let mut params = Params::default();
        let network = build(&mut Builder(Source::Fresh(seed, &mut params)))?;
        Ok((params, network))
    }

    /// A copy of the present values.
    pub fn snapshot(&self) -> Result<Tensors> {
        let copies = self.iter().map(|(name, var)| Ok((name.to_owned(), var.detach().copy()?)));
        copies.collect()
    }

    /// Takes every parameter's value from `tensors`, which may hold others too.
    pub fn restore(&self, tensors: &Tensors) -> Result<()> {
        self.iter().try_for_each(|(name, var)| Ok(var.set(tensors.shaped(name, var.dims())?)?))
    }

    /// These and `others`, which keep belonging to their network.
    pub fn joined(mut self, others: &Params) -> Params {
        self.0.extend(others.0.clone());
        self
    }

    /// How many numbers there are.
    pub fn count(&self) -> usize {
        self.0.values().map(|var| var.elem_count()).sum()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &Var)> {
        self.0.iter().map(|(name, var)| (name.as_str(), var))
    }
}

impl Tensors {
    /// A network with these parameters. It keeps no gradients, so it is quicker.
    pub fn build<N>(&self, build: impl FnOnce(&mut Builder) -> Result<N>) -> Result<N> {
        build(&mut Builder(Source::Stored(self)))
    }

    pub fn get(&self, name: &str) -> Result<&Tensor> {
        self.0.get(name).ok_or_else(|| WeightsError::MissingTensor(name.to_owned()).into())
    }

    pub fn insert(&mut self, name: &str, tensor: Tensor) {
        self.0.insert(name.to_owned(), tensor);
    }

    pub fn values(&self, name: &str) -> Result<Vec<f32>> {
        super::values(self.get(name)?)
    }

    pub fn insert_values(&mut self, name: &str, values: &[f32]) -> Result<()> {
        self.insert(name, Tensor::from_slice(values, values.len(), &Device::Cpu)?);
        Ok(())
    }

    /// Adds `others` under `prefix`, from where [`Tensors::part`] takes them back.
    pub fn insert_part(&mut self, prefix: &str, others: Tensors) {
        self.0.extend(others.0.into_iter().map(|(name, t)| (format!("{prefix}/{name}"), t)));
    }

    pub fn part(&self, prefix: &str) -> Tensors {
        let inner = |name: &str| Some(name.strip_prefix(prefix)?.strip_prefix('/')?.to_owned());
        self.iter().filter_map(|(name, tensor)| Some((inner(name)?, tensor.clone()))).collect()
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &Tensor)> {
        self.0.iter().map(|(name, tensor)| (name.as_str(), tensor))
    }

    pub(crate) fn shaped(&self, name: &str, shape: &[usize]) -> Result<&Tensor> {
        let tensor = self.get(name)?;
        if tensor.dims() == shape {
            return Ok(tensor);
        }
        let (found, wanted) = (tensor.dims().to_vec(), shape.to_vec());
        Err(WeightsError::Shape { tensor: name.to_owned(), found, wanted }.into())
    }
}

impl FromIterator<(String, Tensor)> for Tensors {
    fn from_iter<I: IntoIterator<Item = (String, Tensor)>>(tensors: I) -> Tensors {
        Tensors(tensors.into_iter().collect())
    }
}

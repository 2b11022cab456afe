//! Trained models as safetensors files that say what they are and how they were made.
//!
//! The file's metadata has one entry, `linklab`: a JSON object with the format version, the agent,
//! the model's configuration, its [`Provenance`] and a checksum.

mod seen;
mod shipped;

use std::collections::{BTreeSet, HashMap};
use std::io::Write;
use std::path::Path;

use candle_core::{Device, Tensor};
use safetensors::tensor::TensorView;
use safetensors::{Dtype, SafeTensors};
pub(crate) use seen::digest;
pub use seen::{SEEN_FILE, SeenTraces};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};
pub use shipped::Shipped;

use crate::nn::{Tensors, values};
use crate::{Error, Result};

const FORMAT_VERSION: u64 = 1;
const METADATA_KEY: &str = "linklab";

/// What an agent needs in order to decide.
#[derive(Debug, Clone)]
pub struct Model {
    config: Value,
    pub tensors: Tensors,
}

/// The contents of a weights file.
#[derive(Debug, Clone)]
pub struct Weights {
    pub agent: String,
    pub model: Model,
    pub provenance: Provenance,
}

/// How a model was made.
#[derive(Debug, Clone, PartialEq, Default, Serialize, Deserialize)]
pub struct Provenance {
    /// The commands that remake it, in order: more than one after a warm start.
    pub recipe: Vec<String>,
    pub data: Vec<DataSource>,
    /// How far training had come when this model was picked, and its score there.
    pub steps: u64,
    pub validation: Option<f64>,
}

/// Traces, videos or runs that a model learnt from.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct DataSource {
    pub source: String,
    pub count: usize,
    /// Of the values as they were read, whatever their file format.
    pub sha256: String,
}

#[derive(Debug, thiserror::Error)]
pub enum WeightsError {
    #[error("cannot use {file}: {cause}")]
    In { file: String, cause: Box<Error> },
    #[error("{0}")]
    Read(std::io::Error),
    #[error("the weights are damaged ({0}); copy the file again, or remake it with `lab train`")]
    Damaged(String),
    #[error("it is a safetensors file that `lab train` did not write")]
    Foreign,
    #[error("its format is version {0} and this lab reads version {FORMAT_VERSION}; update lab")]
    Version(u64),
    #[error("the weights are for {found}, not for {wanted}")]
    Agent { found: String, wanted: String },
    #[error("the weights have no tensor {0:?}; they were made with other settings")]
    MissingTensor(String),
    #[error("tensor {tensor:?} is {found:?}, not {wanted:?}; it was made with other settings")]
    Shape { tensor: String, found: Vec<usize>, wanted: Vec<usize> },
    #[error(
        "{agent}: the weights are for ladders of {fits} levels and this video has {levels}; \
         use such a video, or make weights with `lab train {agent} --video VIDEO` and load them \
         with {agent}:weights=FILE"
    )]
    Ladder { agent: String, fits: usize, levels: usize },
    #[error(
        "this agent takes ladders of 2 to {most} levels and this video has {levels}; use such a video"
    )]
    Unmaskable { most: usize, levels: usize },
}

#[derive(Serialize, Deserialize)]
struct Header {
    format_version: u64,
    agent: String,
    config: Value,
    #[serde(flatten)]
    provenance: Provenance,
    /// The digests of [`SeenTraces`].
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    traces: BTreeSet<String>,
    /// Of the configuration and the tensors.
    sha256: String,
}

impl Model {
    /// `config` is whatever rebuilds the network around the tensors, such as its widths.
    pub fn new(config: &impl Serialize, tensors: Tensors) -> Model {
        Model { config: serde_json::to_value(config).expect("a configuration is JSON"), tensors }
    }

    pub fn config<C: DeserializeOwned>(&self) -> Result<C> {
        C::deserialize(&self.config).map_err(damaged)
    }

    fn checksum(&self) -> Result<String> {
        let mut hasher = Sha256::new_with_prefix(self.config.to_string());
        for (name, tensor) in self.tensors.iter() {
            hasher.update(name);
            hasher.update(little_endian(tensor)?);
        }
        Ok(hex(hasher))
    }
}

impl Weights {
    /// Reads the file at `path`, which must be for `agent`.
    pub fn read(path: &Path, agent: &str) -> Result<Weights> {
        let read = || {
            if !path.metadata()?.is_file() {
                return Err(std::io::Error::other("it is not a file; name a .safetensors file"));
            }
            std::fs::read(path)
        };
        let bytes = read().map_err(|cause| WeightsError::Read(cause).into());
        bytes.and_then(|bytes| Weights::from_bytes(&bytes, agent)).map_err(in_file(path.display()))
    }

    pub fn from_bytes(bytes: &[u8], agent: &str) -> Result<Weights> {
        let header = read_header(bytes)?;
        if header.agent != agent {
            return Err(WeightsError::Agent { found: header.agent, wanted: agent.into() }.into());
        }
        let mut tensors = Tensors::default();
        for (name, view) in SafeTensors::deserialize(bytes).map_err(damaged)?.iter() {
            let (words, _) = view.data().as_chunks::<4>();
            let numbers: Vec<f32> = words.iter().map(|word| f32::from_le_bytes(*word)).collect();
            if view.dtype() != Dtype::F32 || !numbers.iter().all(|number| number.is_finite()) {
                return Err(damaged(format!("{name} does not hold finite 32-bit numbers")));
            }
            tensors.insert(name, Tensor::from_vec(numbers, view.shape(), &Device::Cpu)?);
        }
        let model = Model { config: header.config, tensors };
        if model.checksum()? != header.sha256 {
            return Err(damaged("the checksum does not match"));
        }
        Ok(Weights { agent: header.agent, model, provenance: header.provenance })
    }

    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        self.to_bytes_with(&SeenTraces::default())
    }

    pub(crate) fn to_bytes_with(&self, seen: &SeenTraces) -> Result<Vec<u8>> {
        let header = Header {
            traces: seen.digests.clone(),
            format_version: FORMAT_VERSION,
            agent: self.agent.clone(),
            config: self.model.config.clone(),
            provenance: self.provenance.clone(),
            sha256: self.model.checksum()?,
        };
        // Several entries would be written in a different order each time.
        let header = serde_json::to_string(&header).expect("a header is JSON");
        let metadata = HashMap::from([(METADATA_KEY.to_owned(), header)]);
        let tensors = &self.model.tensors;
        let data: Vec<_> = tensors.iter().map(|(_, t)| little_endian(t)).collect::<Result<_>>()?;
        let views = tensors.iter().zip(&data).map(|((name, tensor), data)| {
            let view = TensorView::new(Dtype::F32, tensor.dims().to_vec(), data);
            (name, view.expect("the data is the tensor's own"))
        });
        safetensors::serialize(views, Some(metadata)).map_err(damaged)
    }

    pub fn write(&self, path: &Path) -> Result<()> {
        replace_file(path, &self.to_bytes()?)
    }
}

/// Writes a file whole or not at all, and names it in any error.
pub(crate) fn replace_file(path: &Path, bytes: &[u8]) -> Result<()> {
    base::file::replace(path, |file| file.write_all(bytes)).map_err(Error::writing(path))
}

pub(crate) fn hex(hasher: Sha256) -> String {
    hasher.finalize().iter().map(|byte| format!("{byte:02x}")).collect()
}

/// Names the file that an error is about.
pub(crate) fn in_file(file: impl ToString) -> impl FnOnce(Error) -> Error {
    move |cause| WeightsError::In { file: file.to_string(), cause: Box::new(cause) }.into()
}

pub(crate) fn damaged(cause: impl ToString) -> Error {
    WeightsError::Damaged(cause.to_string()).into()
}

fn read_header(bytes: &[u8]) -> Result<Header> {
    let (_, metadata) = SafeTensors::read_metadata(bytes).map_err(damaged)?;
    let text = metadata.metadata().as_ref().and_then(|entries| entries.get(METADATA_KEY));
    let header: Value = text.ok_or(WeightsError::Foreign)?.parse().map_err(damaged)?;
    match header["format_version"].as_u64() {
        Some(version) if version != FORMAT_VERSION => Err(WeightsError::Version(version).into()),
        _ => Header::deserialize(header).map_err(damaged),
    }
}

fn little_endian(tensor: &Tensor) -> Result<Vec<u8>> {
    Ok(values(tensor)?.into_iter().flat_map(f32::to_le_bytes).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bytes() -> Vec<u8> {
        let mut tensors = Tensors::default();
        tensors.insert_values("w", &[1.0, 2.0]).unwrap();
        let provenance = Provenance { recipe: vec!["lab train ppo".into()], ..Default::default() };
        Weights { agent: "ppo".into(), model: Model::new(&64, tensors), provenance }
            .to_bytes()
            .unwrap()
    }

    fn refusal(bytes: &[u8], agent: &str) -> String {
        Weights::from_bytes(bytes, agent).unwrap_err().to_string()
    }

    fn replaced(old: &str, new: &str) -> Vec<u8> {
        let mut bytes = bytes();
        let at = bytes.windows(old.len()).position(|window| window == old.as_bytes()).unwrap();
        bytes[at..at + new.len()].copy_from_slice(new.as_bytes());
        bytes
    }

    #[test]
    fn a_file_reads_back() {
        let weights = Weights::from_bytes(&bytes(), "ppo").unwrap();
        assert_eq!(weights.model.config::<u32>().unwrap(), 64);
        assert_eq!(weights.model.tensors.values("w").unwrap(), [1.0, 2.0]);
        assert_eq!(weights.provenance.recipe, ["lab train ppo"]);
    }

    #[test]
    fn every_truncation_and_a_flipped_bit_are_damage() {
        let mut bytes = bytes();
        assert!((0..bytes.len()).all(|end| refusal(&bytes[..end], "ppo").contains("damaged")));
        *bytes.last_mut().unwrap() ^= 1;
        assert!(refusal(&bytes, "ppo").contains("checksum"));
        assert!(refusal(&replaced(":64", ":65"), "ppo").contains("checksum"));
    }

    #[test]
    fn other_agents_versions_and_programs_are_told_apart() {
        assert!(refusal(&bytes(), "dqn").contains("for ppo, not for dqn"));
        assert!(
            refusal(&replaced(r#"version\":1"#, r#"version\":7"#), "ppo").contains("version 7")
        );
        assert!(refusal(&replaced("linklab", "pytorch"), "ppo").contains("did not write"));
    }
}

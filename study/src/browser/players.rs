//! The players' scripts: from npm at pinned versions, or from the user's files.

use std::path::{Path, PathBuf};

use sha2::{Digest, Sha256};

use super::{BrowserError, at, cache, cached, need, output_of};

/// A player as npm has it.
#[derive(Debug, PartialEq, Eq)]
pub struct Package {
    /// As a scenario names it.
    pub name: &'static str,
    package: &'static str,
    version: &'static str,
    script: &'static str,
    sha256: &'static str,
    /// What its script defines.
    pub global: &'static str,
}

pub const DASH_JS: Package = Package {
    name: "dash.js",
    package: "dashjs",
    version: "5.3.0",
    script: "dist/modern/umd/dash.all.min.js",
    sha256: "dfd9f5cb0e3d5372d3e5eec709bdda644f21c381af4a01be2f7a62439d01e3db",
    global: "dashjs",
};

pub const HLS_JS: Package = Package {
    name: "hls.js",
    package: "hls.js",
    version: "1.7.5",
    script: "dist/hls.min.js",
    sha256: "99a4302fc2142d36c221ab34a88a0804efe1f4670b4420da8e2a712f4f77d85a",
    global: "Hls",
};

pub const SHAKA: Package = Package {
    name: "shaka",
    package: "shaka-player",
    version: "5.3.8",
    script: "dist/shaka-player.compiled.js",
    sha256: "df0bcfdc9775be4c886fef2015e9fe0e94df244073d166785b19ac92dd524ac0",
    global: "shaka",
};

pub const ALL: [&Package; 3] = [&DASH_JS, &HLS_JS, &SHAKA];

impl Package {
    /// The script that `path` is, or that it holds as the package's folder or one above that.
    pub fn script_at(&self, path: &Path) -> Option<PathBuf> {
        let within = ["", self.package, &format!("node_modules/{}", self.package)]
            .map(|folder| path.join(folder).join(self.script));
        std::iter::once(path.to_owned()).chain(within).find(|it| it.is_file())
    }

    /// The text of `own`, or else of the pinned script, which is fetched once.
    pub fn source(&self, own: Option<&Path>) -> Result<String, BrowserError> {
        let content = match own {
            Some(path) => std::fs::read(path).map_err(at(path))?,
            None => cached(&self.file_name(), |it| self.is_pinned(it), |it| self.fetch(it))
                .map_err(|cause| BrowserError::Fetch(cause.into(), self.name))?,
        };
        Ok(String::from_utf8_lossy(&content).into_owned())
    }

    pub(super) fn describe(&self) -> Result<String, BrowserError> {
        let path = cache()?.join(self.file_name());
        if std::fs::read(&path).is_ok_and(|it| self.is_pinned(&it)) {
            return Ok(format!("{}, at {}", self.version, path.display()));
        }
        need("npm", &self.purpose()).map_err(|it| BrowserError::Fetch(it.into(), self.name))?;
        Ok(format!("{} will be fetched with npm when a scenario first names it", self.version))
    }

    /// Nothing is installed, so none of the package's scripts run outside the browser.
    fn fetch(&self, folder: &Path) -> Result<Vec<u8>, BrowserError> {
        let (Package { package, version, script, .. }, purpose) = (self, self.purpose());
        let wanted = format!("{package}@{version}");
        let pack = ["pack", "--ignore-scripts", "--loglevel=error", "--fetch-retries=0", &wanted];
        output_of("npm", pack, folder, &purpose)?;
        let unpack = ["-xzOf", &format!("{package}-{version}.tgz"), &format!("package/{script}")];
        let content = output_of("tar", unpack, folder, &purpose)?;
        if !self.is_pinned(&content) {
            let output = " its script does not have the pinned checksum".to_owned();
            return Err(BrowserError::Program { program: "npm", purpose, output });
        }
        Ok(content)
    }

    fn is_pinned(&self, content: &[u8]) -> bool {
        let digest: String = Sha256::digest(content).iter().map(|it| format!("{it:02x}")).collect();
        digest == self.sha256
    }

    fn file_name(&self) -> String {
        format!("{}-{}.js", self.package, self.version)
    }

    fn purpose(&self) -> String {
        format!("fetching {}@{}", self.package, self.version)
    }
}

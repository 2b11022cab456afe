//! The sets that can be fetched. Each is pinned to a commit, so it never changes.

use crate::Bitrate;

#[derive(Debug)]
pub struct Dataset {
    pub name: &'static str,
    pub summary: &'static str,
    /// `owner/name` on GitHub.
    pub repository: &'static str,
    pub commit: &'static str,
    /// Folders as (in the repository, in the set).
    pub folders: &'static [(&'static str, &'static str)],
    pub credit: &'static str,
    pub licence: &'static str,
}

const PENSIEVE: (&str, &str) =
    ("yindaheng98/Pensieve-PPO", "2bedc6eb5e3aa2c94916f4d371569822e7552182");
const COMYCO: (&str, &str) = ("godka/comyco-lin", "8cc945fb301a51f9c0cd7125fa648d2b3faef7c3");
const NOT_STATED: &str = "not stated by its origin; ask the authors before passing it on";

/// The unit of the rates, for sets whose files leave it in doubt.
pub(super) const RATE_UNITS: &[(&str, Bitrate)] = &[("lumos5g", Bitrate::from_mbps(1.0))];

pub const DATASETS: &[Dataset] = &[
    Dataset {
        name: "norway",
        summary: "3G commutes in Norway, split as Pensieve does (train also has FCC traces)",
        repository: PENSIEVE.0,
        commit: PENSIEVE.1,
        folders: &[("src/train", "train"), ("src/test", "test")],
        credit: "Riiser, Vigmostad, Griwodz and Halvorsen, MMSys 2013; prepared by Mao, Netravali \
                 and Alizadeh, SIGCOMM 2017",
        licence: "BSD-2-Clause",
    },
    Dataset {
        name: "envivio",
        summary: "chunk sizes of the video that Pensieve plays",
        repository: PENSIEVE.0,
        commit: PENSIEVE.1,
        folders: &[("src/envivio", "")],
        credit: "Mao, Netravali and Alizadeh, SIGCOMM 2017",
        licence: "BSD-2-Clause",
    },
    Dataset {
        name: "oboe",
        summary: "throughput of video sessions on wired, Wi-Fi and mobile networks",
        repository: COMYCO.0,
        commit: COMYCO.1,
        folders: &[("other_traces/oboe", "")],
        credit: "Akhtar, Nam et al., SIGCOMM 2018; Conviva",
        licence: NOT_STATED,
    },
    Dataset {
        name: "fcc",
        summary: "fixed broadband in the United States",
        repository: COMYCO.0,
        commit: COMYCO.1,
        folders: &[("other_traces/fcc", "")],
        credit: "FCC, Measuring Broadband America 2016",
        licence: NOT_STATED,
    },
    Dataset {
        name: "lumos5g",
        summary: "mmWave 5G, walking and driving",
        repository: "SIGCOMM21-5G/artifact",
        commit: "35aaf2857550c7f4c736fe9b01e894253a777e4e",
        folders: &[("Video-Streaming/Network-Traces/Lumous5G/5G", "")],
        credit: "Narayanan et al., IMC 2020 and SIGCOMM 2021",
        licence: NOT_STATED,
    },
    Dataset {
        name: "mahimahi",
        summary: "cellular links in the United States, packet by packet",
        repository: "ravinet/mahimahi",
        commit: "ae477d437615b972217498ba52be07db17a15618",
        folders: &[("traces", "")],
        credit: "Winstein, Sivaraman and Balakrishnan, NSDI 2013; Netravali et al., ATC 2015",
        licence: "GPL-3.0",
    },
];

//! The plots that set groups against each other.

use super::figure::{Figure, Layout, MAX_SERIES, Series};
use super::measures::*;
use super::stats::Estimate;
use super::study::Group;

/// A distribution is drawn through this many points at most.
const CDF_POINTS: usize = 300;

pub fn figures(kind: &str, groups: &[&Group]) -> Vec<Figure> {
    let groups = &groups[..groups.len().min(MAX_SERIES)];
    match kind {
        "video" => {
            let measured =
                |measure: &Measure| groups.iter().all(|group| group.mean(*measure).is_some());
            let quality = [SSIM, VMAF].into_iter().find(measured).unwrap_or(BITRATE);
            vec![
                means("qoe-mean", "Mean QoE, with 95 % intervals.", QOE.label, groups, &[QOE]),
                means(
                    "qoe-components",
                    "QoE is the quality less the two penalties.",
                    QOE.label,
                    groups,
                    &[QOE_QUALITY, QOE_STALL, QOE_SWITCH],
                ),
                cdf("qoe-cdf", groups, QOE),
                cdf("bitrate-cdf", groups, BITRATE),
                cdf("stall-cdf", groups, STALL),
                cdf("switch-cdf", groups, SWITCH),
                trade_off("quality-stall", "Quality against stall", groups, STALL_RATIO, quality),
                trade_off("buffer-qoe", "QoE against buffer", groups, BUFFER, QOE),
            ]
        }
        "rtc" => vec![
            trade_off("goodput-delay", "Goodput against delay", groups, RTT, GOODPUT),
            trade_off("goodput-loss", "Goodput against loss", groups, LOSS, GOODPUT),
            cdf("call-goodput-cdf", groups, GOODPUT),
            cdf("call-rtt-cdf", groups, RTT),
        ],
        _ => vec![
            trade_off(
                "bulk-goodput-queue",
                "Goodput against queueing delay",
                groups,
                QUEUE,
                GOODPUT,
            ),
            cdf("bulk-goodput-cdf", groups, GOODPUT),
        ],
    }
}

fn scaled(group: &Group, measure: Measure) -> Vec<f64> {
    group.values(measure).into_iter().map(|value| value * measure.scale).collect()
}

fn means(name: &str, caption: &str, axis: &str, groups: &[&Group], measures: &[Measure]) -> Figure {
    let series = measures.iter().enumerate().map(|(index, measure)| {
        let mut series = Series::named(if measures.len() > 1 { measure.label } else { "" });
        let nudge = (index as f64 - (measures.len() - 1) as f64 / 2.0) * 0.2;
        for (row, group) in groups.iter().enumerate() {
            let y = row as f64 + nudge;
            let estimate = Estimate::of(&scaled(group, *measure));
            series.marks.extend(estimate.map(|it| (it.mean, y)));
            series
                .bars
                .extend(estimate.and_then(|it| it.interval).map(|ends| ends.map(|x| (x, y))));
        }
        series
    });
    Figure {
        name: name.to_owned(),
        caption: caption.to_owned(),
        x_label: axis.to_owned(),
        y_label: String::new(),
        series: series.collect(),
        layout: Layout::Rows(groups.iter().map(|group| group.name.clone()).collect()),
    }
}

/// Empty where each group has one value only.
fn cdf(name: &str, groups: &[&Group], measure: Measure) -> Figure {
    let series = groups.iter().map(|group| {
        let mut values = scaled(group, measure);
        values.sort_by(f64::total_cmp);
        let count = values.len();
        let steps = if count > 1 { count.min(CDF_POINTS) } else { 0 };
        let line = (0..steps).flat_map(|step| {
            let (below, through) = (step * count / steps, (step + 1) * count / steps);
            [(values[below], below as f64), (values[through - 1], through as f64)]
        });
        let line = line.map(|(value, rank)| (value, 100.0 * rank / count as f64)).collect();
        Series { line, ..Series::named(&group.name) }
    });
    Figure {
        name: name.to_owned(),
        caption: "Cumulative distribution.".to_owned(),
        x_label: measure.label.to_owned(),
        y_label: "At or below, %".to_owned(),
        series: series.collect(),
        layout: Layout::Plain,
    }
}

fn trade_off(name: &str, title: &str, groups: &[&Group], across: Measure, up: Measure) -> Figure {
    let series = groups.iter().map(|group| {
        let mut series = Series::named(&group.name);
        if let [Some(x), Some(y)] =
            [across, up].map(|measure| Estimate::of(&scaled(group, measure)))
        {
            series.marks.push((x.mean, y.mean));
            series.bars.extend(x.interval.map(|ends| ends.map(|end| (end, y.mean))));
            series.bars.extend(y.interval.map(|ends| ends.map(|end| (x.mean, end))));
        }
        series
    });
    Figure {
        name: name.to_owned(),
        caption: format!("{title}: means and 95 % intervals. Up and to the left is better."),
        x_label: across.label.to_owned(),
        y_label: up.label.to_owned(),
        series: series.collect(),
        layout: Layout::Plain,
    }
}

//! Draws the cost per message of every client, and each ratio against its target, as SVG.

use crate::report::{Metric, Results};

const WIDTH: f64 = 760.0;
const LEFT: f64 = 190.0;
const BARS: f64 = 400.0;
const ROW: f64 = 22.0;
const OURS: &str = "#1f6fb2";
const THEIRS: &str = "#a3abb3";
const MISSED: &str = "#c8551b";

struct Bar {
    label: &'static str,
    value: f64,
    note: String,
    colour: &'static str,
    target: Option<f64>,
}

pub fn draw(all: &[Results]) -> String {
    let (mut body, mut y) = (String::new(), 4.0);
    if let Some(feed) = all.iter().find(|results| results.suite.name == "feed") {
        let title = "CPU time per 150-byte message (shorter is better)";
        body += &panel(title, &costs(feed), &mut y);
    }
    let title = "Our cost over the peer's (shorter is better; a tick marks the target)";
    body += &panel(title, &ratios(all), &mut y);
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{y}' \
         font-family='sans-serif' font-size='13' fill='#222'>\n\
         <rect width='{WIDTH}' height='{y}' fill='#fff'/>\n{body}</svg>\n"
    )
}

fn costs(feed: &Results) -> Vec<Bar> {
    let bar = |label: &'static str| {
        let value = feed.figure(label, Metric::Cpu).median;
        Bar {
            label,
            value,
            note: format!("{value:.0} ns"),
            colour: if label.starts_with("tether") {
                OURS
            } else {
                THEIRS
            },
            target: None,
        }
    };
    let mut bars: Vec<_> = feed.suite.entries.iter().map(|it| bar(it.name)).collect();
    bars.sort_by(|a, b| a.value.total_cmp(&b.value));
    bars
}

fn ratios(all: &[Results]) -> Vec<Bar> {
    let mut bars = Vec::new();
    for results in all {
        for case in &results.suite.cases {
            if let (Some(target), (Some(peer), ratio)) = (case.target, results.outcome(case)) {
                bars.push(Bar {
                    label: case.name,
                    value: ratio.median,
                    note: format!("{:.2} × {peer}", ratio.median),
                    colour: if ratio.median <= target { OURS } else { MISSED },
                    target: Some(target),
                });
            }
        }
    }
    bars
}

fn panel(title: &str, bars: &[Bar], y: &mut f64) -> String {
    let reach = |bar: &Bar| bar.value.max(bar.target.unwrap_or_default());
    let scale = BARS / bars.iter().map(reach).fold(0.0, f64::max);
    let mut svg = format!(
        "<text x='12' y='{}' font-weight='bold'>{title}</text>\n",
        *y + 18.0
    );
    *y += ROW + 8.0;
    for bar in bars {
        let (
            Bar {
                label,
                note,
                colour,
                ..
            },
            line,
        ) = (bar, *y + 12.0);
        svg += &format!(
            "<text x='{}' y='{line}' text-anchor='end'>{label}</text>\
             <rect x='{LEFT}' y='{y}' width='{:.1}' height='15' fill='{colour}'/>\
             <text x='{:.1}' y='{line}'>{note}</text>\n",
            LEFT - 8.0,
            bar.value * scale,
            LEFT + reach(bar) * scale + 8.0,
        );
        if let Some(target) = bar.target {
            let (x, top) = (LEFT + target * scale, *y - 2.0);
            svg += &format!("<rect x='{x:.1}' y='{top}' width='2' height='19'/>\n");
        }
        *y += ROW;
    }
    *y += 10.0;
    svg
}

//! Draws a report as panels that share one time axis, so that a fault lines up with its effects.

use std::{ops::Range, time::Duration};

use plotters::{
    coord::Shift,
    prelude::*,
    style::text_anchor::{HPos, Pos, VPos},
};

use super::{Report, Series, Span};

const WIDTH: u32 = 1000;
const LEFT: u32 = 130;
const RIGHT: u32 = 24;
const HEADER: u32 = 72;
const LANE: u32 = 17;
const PANEL: u32 = 112;
const AXIS: u32 = 40;

// Blue and orange stay apart for colour-blind readers.
const DATA: RGBColor = RGBColor(0, 114, 178);
const FAULT: RGBColor = RGBColor(213, 94, 0);
const INK: RGBColor = RGBColor(40, 44, 52);
const FAINT: RGBColor = RGBColor(226, 229, 233);

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;
type Drawn<T = ()> = Result<T, DrawingAreaErrorKind<std::io::Error>>;

pub(super) fn draw(report: &Report) -> Drawn<String> {
    let mut kinds: Vec<&str> = report
        .faults
        .iter()
        .map(|fault| fault.label.as_str())
        .collect();
    kinds.sort_unstable();
    kinds.dedup();
    let lanes = (kinds.len() as u32 + 1) * LANE + 8;
    let height = HEADER + lanes + report.series.len() as u32 * PANEL + AXIS;

    let mut svg = String::new();
    {
        let page = SVGBackend::with_string(&mut svg, (WIDTH, height)).into_drawing_area();
        page.fill(&WHITE)?;
        let chart = Chart::new(report, &page);
        chart.header()?;
        chart.time_axis(HEADER as i32..(height - AXIS) as i32)?;
        let mut top = HEADER as i32;
        for kind in kinds {
            let faults = report.faults.iter().filter(|fault| fault.label == kind);
            chart.lane(top, kind, faults, FAULT)?;
            top += LANE as i32;
        }
        chart.lane(top + 6, "connected", report.uptime.iter(), DATA)?;
        for (index, series) in (0..).zip(&report.series) {
            chart.panel(HEADER + lanes + index * PANEL, series)?;
        }
        page.present()?;
    }
    Ok(svg)
}

struct Chart<'a, 'b> {
    report: &'a Report,
    page: &'a Area<'b>,
    seconds: f64,
}

impl<'a, 'b> Chart<'a, 'b> {
    fn new(report: &'a Report, page: &'a Area<'b>) -> Self {
        Self {
            report,
            page,
            seconds: report.duration.as_secs_f64().max(0.001),
        }
    }

    fn header(&self) -> Drawn {
        let Report {
            inbound,
            outbound,
            breaches,
            recoveries,
            ..
        } = self.report;
        let seed = self
            .report
            .seed
            .map(|seed| format!("Seed {seed}: "))
            .unwrap_or_default();
        let title = format!(
            "{seed}{} faults and actions, {} recoveries, connected {:.1}% of the time, {} promises broken",
            self.report.faults.len(),
            recoveries.len(),
            100.0 * self.report.connected.as_secs_f64() / self.seconds,
            breaches.len(),
        );
        self.text(&title, (16, 20), 21, HPos::Left)?;
        let [inbound, outbound] = [inbound, outbound].map(|traffic| {
            format!(
                "{} of {} arrived, {} twice",
                traffic.received, traffic.sent, traffic.duplicated
            )
        });
        let summary = format!("Inbound: {inbound}. Outbound: {outbound}. Shaded: reconnecting.");
        self.text(&summary, (16, 45), 16, HPos::Left)
    }

    /// Grid lines and outages run through every panel.
    fn time_axis(&self, height: Range<i32>) -> Drawn {
        let (unit, name) = match self.seconds {
            ..2.0 => (0.001, "ms"),
            ..300.0 => (1.0, "s"),
            ..18_000.0 => (60.0, "min"),
            _ => (3600.0, "h"),
        };
        let span = self.seconds / unit;
        let magnitude = 10_f64.powf((span / 12.0).log10().floor());
        let mut steps = [1.0, 2.0, 5.0].into_iter().map(|step| step * magnitude);
        let step = steps
            .find(|step| span / step <= 12.0)
            .unwrap_or(10.0 * magnitude)
            .max(1.0);
        for tick in (0..=(span / step) as u32).map(|tick| f64::from(tick) * step) {
            let x = self.x(tick * unit);
            self.page.draw(&PathElement::new(
                [(x, height.start), (x, height.end)],
                FAINT,
            ))?;
            self.text(
                &format!("{tick} {name}"),
                (x, height.end + 16),
                15,
                HPos::Center,
            )?;
        }
        for outage in &self.report.recoveries {
            self.bar(outage, height.clone(), 1, FAULT.mix(0.13))?;
        }
        Ok(())
    }

    fn lane(
        &self,
        top: i32,
        name: &str,
        spans: impl Iterator<Item = &'a Span>,
        colour: RGBColor,
    ) -> Drawn {
        self.text(name, (LEFT as i32 - 8, top + 8), 15, HPos::Right)?;
        spans
            .into_iter()
            .try_for_each(|span| self.bar(span, top + 2..top + 14, 2, colour.mix(1.0)))
    }

    fn panel(&self, top: u32, series: &Series) -> Drawn {
        self.text(&series.name, (LEFT as i32, top as i32 + 17), 16, HPos::Left)?;
        let points = series
            .points
            .iter()
            .copied()
            .filter(|(_, value)| value.abs() < 1e300);
        let low = points
            .clone()
            .map(|(_, value)| value)
            .fold(f64::INFINITY, f64::min);
        let high = points
            .clone()
            .map(|(_, value)| value)
            .fold(f64::NEG_INFINITY, f64::max);
        // plotters never finishes looking for ticks in a range that is lost in rounding.
        let flat = high - low <= 1e-9 * high.abs().max(1e-9);
        // Prices need their own range to show any movement; counts read best from zero.
        let low = if low > 0.0 && (low < high / 2.0 || flat) {
            0.0
        } else {
            low
        };
        let high = if flat {
            high + high.abs().max(1.0)
        } else {
            high
        };
        if !(high - low).is_normal() {
            return Ok(());
        }
        let area = self
            .page
            .clone()
            .shrink((0, top + 28), (WIDTH - RIGHT, PANEL - 28));
        let mut panel = ChartBuilder::on(&area)
            .y_label_area_size(LEFT)
            .build_cartesian_2d(0.0..self.seconds, low..high + (high - low) * 0.05)?;
        panel
            .configure_mesh()
            .disable_x_mesh()
            .y_labels(4)
            .y_label_formatter(&|value| format!("{}", *value as f32))
            .max_light_lines(0)
            .bold_line_style(FAINT)
            .axis_style(FAINT)
            .label_style(("sans-serif", 15, &INK))
            .draw()?;
        panel.draw_series(LineSeries::new(self.thinned(points), DATA))?;
        Ok(())
    }

    /// The ends and extremes of each pixel column: spikes stay, and the file stays small.
    fn thinned(&self, points: impl Iterator<Item = (f64, f64)>) -> Vec<(f64, f64)> {
        let points: Vec<_> = points.collect();
        let mut kept = Vec::new();
        for column in points.chunk_by(|a, b| self.x(a.0) == self.x(b.0)) {
            let by_value = |a: &&(f64, f64), b: &&(f64, f64)| a.1.total_cmp(&b.1);
            kept.extend(column.first());
            kept.extend(column.iter().min_by(by_value));
            kept.extend(column.iter().max_by(by_value));
            kept.extend(column.last());
        }
        kept.sort_by(|a: &(f64, f64), b| a.0.total_cmp(&b.0));
        kept.dedup();
        kept
    }

    fn bar(&self, span: &Span, height: Range<i32>, narrowest: i32, colour: RGBAColor) -> Drawn {
        let [left, right] =
            [span.at, span.at + span.lasting].map(|at: Duration| self.x(at.as_secs_f64()));
        let corners = [
            (left, height.start),
            (right.max(left + narrowest), height.end),
        ];
        self.page.draw(&Rectangle::new(corners, colour.filled()))
    }

    fn text(&self, text: &str, at: (i32, i32), size: u32, anchor: HPos) -> Drawn {
        let style = ("sans-serif", size)
            .into_font()
            .color(&INK)
            .pos(Pos::new(anchor, VPos::Center));
        // XML has no way to write most control characters.
        self.page
            .draw_text(&text.replace(char::is_control, " "), &style, at)
    }

    fn x(&self, seconds: f64) -> i32 {
        LEFT as i32 + (seconds / self.seconds * f64::from(WIDTH - LEFT - RIGHT - 1)) as i32
    }
}

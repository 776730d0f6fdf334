//! The main section as an SVG: a panel of bars for each row.

use crate::support::contender::Contender;
use crate::support::grid::figure;
use crate::support::workload::Row;
use crate::throughput::Rates;

const COLUMNS: usize = 3;
const MARGIN: usize = 20;
const HEADER: usize = 64;
const LINE: usize = 18;
const LABEL_WIDTH: usize = 122;
const BAR_WIDTH: usize = 124;
const PANEL_WIDTH: usize = 290;

// The chart brings its own background, so that it reads the same on light and dark pages.
const PAPER: &str = "#ffffff";
const INK: &str = "#1f2328";
const OURS: &str = "#0969da";
const PEER: &str = "#8c959f";
const LIMIT: &str = "#d0d7de";

pub fn draw(rates: &Rates) -> String {
    let plan = &rates.plan;
    let panel_height = (plan.contenders.len() + 2) * LINE;
    let width = 2 * MARGIN + COLUMNS * PANEL_WIDTH;
    let height = HEADER + plan.rows.len().div_ceil(COLUMNS) * panel_height;
    let title = "Million operations a second (longer is better)";

    let mut svg = format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}" role="img" font-family="Helvetica, Arial, sans-serif" font-size="12" fill="{INK}">
<title>{title}</title>
<rect width="{width}" height="{height}" rx="8" fill="{PAPER}"/>
<text x="{MARGIN}" y="28" font-size="16" font-weight="bold">{title}</text>
<text x="{MARGIN}" y="46">{plan}. tierhash is blue. Each panel has its own scale.</text>
"#
    );
    for (index, &row) in plan.rows.iter().enumerate() {
        let x = MARGIN + index % COLUMNS * PANEL_WIDTH;
        let y = HEADER + index / COLUMNS * panel_height;
        svg += &format!(
            "<g transform=\"translate({x} {y})\">\n{}</g>\n",
            panel(rates, row)
        );
    }
    svg + "</svg>\n"
}

fn panel(rates: &Rates, row: Row) -> String {
    let contenders = rates.plan.contenders.iter();
    let bars = Vec::from_iter(contenders.filter_map(|&c| Some((c, rates.get(row, c)?))));
    let longest = bars.iter().map(|&(_, rate)| rate).fold(0.0, f64::max);

    let mut svg = format!(
        "<text x=\"{LABEL_WIDTH}\" y=\"12\" font-size=\"13\" font-weight=\"bold\">{}</text>\n",
        row.label()
    );
    for (line, (contender, rate)) in (1..).zip(bars) {
        let (top, baseline) = (line * LINE + 2, line * LINE + 13);
        let length = (rate / longest * BAR_WIDTH as f64).ceil() as usize;
        let (label_end, figure_start) = (LABEL_WIDTH - 6, LABEL_WIDTH + length + 4);
        let (label, colour, figure) = (contender.label(), colour(contender), figure(rate));
        svg += &format!(
            r#"<text x="{label_end}" y="{baseline}" text-anchor="end">{label}</text>
<rect x="{LABEL_WIDTH}" y="{top}" width="{length}" height="14" fill="{colour}"/>
<text x="{figure_start}" y="{baseline}">{figure}</text>
"#
        );
    }
    svg
}

fn colour(contender: Contender) -> &'static str {
    match contender {
        Contender::Hashbrown => LIMIT,
        _ if contender.is_tierhash() => OURS,
        _ => PEER,
    }
}

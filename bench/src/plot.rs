//! The ratios as an SVG bar chart on a logarithmic scale, with their quartiles.

use crate::measure::Row;

const WIDTH: usize = 720;
const LINE: usize = 22;
/// Where a ratio of 1 is, and how far each doubling moves.
const ORIGIN: f64 = 370.0;
const DOUBLING: f64 = 70.0;
const TICKS: [f64; 8] = [0.125, 0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0];

fn x(ratio: f64) -> f64 {
    ORIGIN + DOUBLING * ratio.clamp(TICKS[0], TICKS[TICKS.len() - 1]).log2()
}

pub(crate) fn svg(rows: &[Row]) -> String {
    let (bottom, height) = (LINE * (rows.len() + 1), LINE * (rows.len() + 2));
    let ticks = TICKS.map(|ratio| {
        let (x, y) = (x(ratio), bottom + LINE * 2 / 3);
        format!(r##"<path d="M{x} {LINE}V{bottom}" stroke="#ccc"/><text x="{x}" y="{y}" text-anchor="middle">{ratio}</text>"##)
    });
    let bars = rows.iter().zip(1..).map(|(Row { name, ratio, ratio_quartiles, .. }, line)| {
        let (y, end, [low, high]) = (line * LINE + LINE / 2, x(*ratio), ratio_quartiles.map(x));
        let colour = if *ratio >= 1.0 { "#4393c3" } else { "#f4a582" };
        [
            format!(
                r#"<text x="8" y="{y}" dy="4">{name}</text><text x="670" y="{y}" dy="4">{ratio:.2}</text>"#
            ),
            format!(r#"<path d="M{ORIGIN} {y}H{end:.0}" stroke="{colour}" stroke-width="14"/>"#),
            format!(r#"<path d="M{low:.0} {y}H{high:.0}" stroke="black"/>"#),
        ]
        .concat()
    });
    let frame = [
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" font-family="sans-serif" font-size="12">"#
        ),
        r#"<rect width="100%" height="100%" fill="white"/>"#.into(),
        r#"<text x="8" y="15" font-weight="bold">Sheath divided by its peer: median and quartiles</text>"#
            .into(),
    ];
    frame.into_iter().chain(ticks).chain(bars).chain(["</svg>\n".into()]).collect::<Vec<_>>().join("\n")
}

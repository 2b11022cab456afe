//! A drawing as a one-page PDF with its font embedded, which publishers ask for.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::sync::LazyLock;

use pdf_writer::types::{CidFontType, FontFlags, LineJoinStyle, SystemInfo, UnicodeCmap};
use pdf_writer::{Content, Name, Pdf, Rect, Ref, Str};
use plotters_backend::text_anchor::{HPos, VPos};
use plotters_backend::{
    BackendColor, BackendCoord, BackendStyle, BackendTextStyle, DrawingBackend, DrawingErrorKind,
    FontTransform,
};
use subsetter::GlyphRemapper;
use ttf_parser::{Face, GlyphId};

/// A column of ACM's two-column format, 3.33 inches, in points. IEEE's is 5 % wider.
const COLUMN_WIDTH: f32 = 240.0;
/// From a plot's font size, which is the height of a line, to the size of its letters.
const EM_PER_LINE: f32 = 0.85;
const FONT: Name = Name(b"F");
const FONT_NAME: Name = Name(b"LINKLB+DejaVuSansCondensed");
const GLYPH_ORDER: SystemInfo =
    SystemInfo { registry: Str(b"Adobe"), ordering: Str(b"Identity"), supplement: 0 };

static FACE: LazyLock<Face> =
    LazyLock::new(|| Face::parse(font_file(), 0).expect("the built-in font is whole"));

type Drawn = Result<(), DrawingErrorKind<Infallible>>;

/// It is drawn on in pixels, from the top left.
pub struct Sheet {
    size: (u32, u32),
    content: Content,
    glyphs: GlyphRemapper,
    /// By their numbers in the embedded font.
    letters: BTreeMap<u16, char>,
}

fn font_file() -> &'static [u8] {
    dejavu::sans_condensed::regular()
}

fn ems(font_units: impl Into<f32>) -> f32 {
    font_units.into() / f32::from(FACE.units_per_em())
}

fn width_in_ems(glyph: u16) -> f32 {
    ems(FACE.glyph_hor_advance(GlyphId(glyph)).unwrap_or(0))
}

impl Sheet {
    pub fn new(size: (u32, u32)) -> Sheet {
        let (mut content, scale) = (Content::new(), COLUMN_WIDTH / size.0 as f32);
        content.transform([scale, 0.0, 0.0, -scale, 0.0, scale * size.1 as f32]);
        content.set_line_join(LineJoinStyle::RoundJoin);
        Sheet { size, content, glyphs: GlyphRemapper::new(), letters: BTreeMap::new() }
    }

    pub fn finish(self) -> Vec<u8> {
        let [catalog, pages, page, content, font] = [1, 2, 3, 4, 5].map(Ref::new);
        let mut pdf = Pdf::new();
        pdf.catalog(catalog).pages(pages);
        pdf.pages(pages).kids([page]).count(1);
        let height = COLUMN_WIDTH * self.size.1 as f32 / self.size.0 as f32;
        pdf.page(page)
            .parent(pages)
            .media_box(Rect::new(0.0, 0.0, COLUMN_WIDTH, height))
            .contents(content)
            .resources()
            .fonts()
            .pair(FONT, font);
        self.embed_font(&mut pdf, font);
        pdf.stream(content, &self.content.finish());
        pdf.finish()
    }

    /// Takes the four references after `font` too.
    fn embed_font(&self, pdf: &mut Pdf, font: Ref) {
        let [glyphs, descriptor, letters, file] = [1, 2, 3, 4].map(|it| Ref::new(font.get() + it));
        pdf.type0_font(font)
            .base_font(FONT_NAME)
            .encoding_predefined(Name(b"Identity-H"))
            .descendant_font(glyphs)
            .to_unicode(letters);
        pdf.cid_font(glyphs)
            .subtype(CidFontType::Type2)
            .base_font(FONT_NAME)
            .system_info(GLYPH_ORDER)
            .font_descriptor(descriptor)
            .cid_to_gid_map_predefined(Name(b"Identity"))
            .widths()
            .consecutive(0, self.glyphs.remapped_gids().map(|it| 1e3 * width_in_ems(it)));
        let (bounds, units) = (FACE.global_bounding_box(), |length: i16| 1e3 * ems(length));
        let [left, bottom, right, top] =
            [bounds.x_min, bounds.y_min, bounds.x_max, bounds.y_max].map(units);
        pdf.font_descriptor(descriptor)
            .name(FONT_NAME)
            .flags(FontFlags::SYMBOLIC)
            .bbox(Rect::new(left, bottom, right, top))
            .italic_angle(0.0)
            .ascent(units(FACE.ascender()))
            .descent(units(FACE.descender()))
            .cap_height(units(FACE.capital_height().unwrap_or(FACE.ascender())))
            .stem_v(80.0)
            .font_file2(file);
        let mut map = UnicodeCmap::new(Name(b"Letters"), GLYPH_ORDER);
        self.letters.iter().for_each(|(glyph, letter)| map.pair(*glyph, *letter));
        pdf.cmap(letters, &map.finish());
        let used = subsetter::subset(font_file(), 0, &self.glyphs);
        pdf.stream(file, &used.expect("the built-in font is whole"));
    }

    /// What is see-through is mixed with the white page, so that the file needs no transparency.
    fn ink(&mut self, BackendColor { alpha, rgb: (red, green, blue) }: BackendColor) {
        let mixed = |part: u8| (1.0 - alpha * (1.0 - f64::from(part) / 255.0)) as f32;
        let [red, green, blue] = [red, green, blue].map(mixed);
        self.content.set_stroke_rgb(red, green, blue).set_fill_rgb(red, green, blue);
    }

    fn trace(&mut self, points: impl IntoIterator<Item = BackendCoord>) {
        for (number, (x, y)) in points.into_iter().enumerate() {
            let step = if number == 0 { Content::move_to } else { Content::line_to };
            step(&mut self.content, x as f32, y as f32);
        }
    }

    /// Paints the path that `outline` makes.
    fn paint(
        &mut self,
        style: &impl BackendStyle,
        fill: bool,
        outline: impl FnOnce(&mut Sheet),
    ) -> Drawn {
        if style.color().alpha > 0.0 {
            self.ink(style.color());
            self.content.set_line_width(style.stroke_width() as f32);
            outline(self);
            (if fill { Content::fill_nonzero } else { Content::stroke })(&mut self.content);
        }
        Ok(())
    }
}

impl DrawingBackend for &mut Sheet {
    type ErrorType = Infallible;

    fn get_size(&self) -> (u32, u32) {
        self.size
    }

    fn ensure_prepared(&mut self) -> Drawn {
        Ok(())
    }

    fn present(&mut self) -> Drawn {
        Ok(())
    }

    fn draw_pixel(&mut self, (x, y): BackendCoord, color: BackendColor) -> Drawn {
        self.draw_rect((x, y), (x + 1, y + 1), &color, true)
    }

    fn draw_line<S: BackendStyle>(
        &mut self,
        from: BackendCoord,
        to: BackendCoord,
        style: &S,
    ) -> Drawn {
        self.draw_path([from, to], style)
    }

    fn draw_rect<S: BackendStyle>(
        &mut self,
        from: BackendCoord,
        to: BackendCoord,
        style: &S,
        fill: bool,
    ) -> Drawn {
        self.paint(style, fill, |sheet| {
            sheet.trace([from, (to.0, from.1), to, (from.0, to.1), from])
        })
    }

    fn draw_path<S: BackendStyle, I: IntoIterator<Item = BackendCoord>>(
        &mut self,
        path: I,
        style: &S,
    ) -> Drawn {
        self.paint(style, false, |sheet| sheet.trace(path))
    }

    fn fill_polygon<S: BackendStyle, I: IntoIterator<Item = BackendCoord>>(
        &mut self,
        corners: I,
        style: &S,
    ) -> Drawn {
        self.paint(style, true, |sheet| sheet.trace(corners))
    }

    fn draw_circle<S: BackendStyle>(
        &mut self,
        (x, y): BackendCoord,
        radius: u32,
        style: &S,
        fill: bool,
    ) -> Drawn {
        let (x, y, radius) = (x as f32, y as f32, radius as f32);
        // Two Bézier curves, which are within 2 % of a circle.
        let reach = radius * 4.0 / 3.0;
        self.paint(style, fill, |sheet| {
            let (left, right) = (x - radius, x + radius);
            sheet.content.move_to(left, y).cubic_to(left, y - reach, right, y - reach, right, y);
            sheet.content.cubic_to(right, y + reach, left, y + reach, left, y);
        })
    }

    fn draw_text<S: BackendTextStyle>(
        &mut self,
        text: &str,
        style: &S,
        (x, y): BackendCoord,
    ) -> Drawn {
        let (mut codes, mut width, size) = (Vec::new(), 0.0, style.size() as f32 * EM_PER_LINE);
        for letter in text.chars() {
            let glyph = FACE.glyph_index(letter).unwrap_or_default().0;
            let code = self.glyphs.remap(glyph);
            self.letters.insert(code, letter);
            codes.extend(code.to_be_bytes());
            width += size * width_in_ems(glyph);
        }
        let along = match style.anchor().h_pos {
            HPos::Left => 0.0,
            HPos::Center => -width / 2.0,
            HPos::Right => -width,
        };
        let below = match style.anchor().v_pos {
            VPos::Top => 0.76 * size,
            VPos::Center => 0.3 * size,
            VPos::Bottom => -0.25 * size,
        };
        let (cos, sin) = match style.transform() {
            FontTransform::None => (1.0, 0.0),
            FontTransform::Rotate90 => (0.0, 1.0),
            FontTransform::Rotate180 => (-1.0, 0.0),
            FontTransform::Rotate270 => (0.0, -1.0),
        };
        let (x, y) = (x as f32 + along * cos - below * sin, y as f32 + along * sin + below * cos);
        self.ink(style.color());
        self.content.begin_text().set_font(FONT, size).set_text_matrix([cos, sin, sin, -cos, x, y]);
        self.content.show(Str(&codes)).end_text();
        Ok(())
    }
}

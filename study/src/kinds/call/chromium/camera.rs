//! What the sending browser's camera sees: a small synthetic picture that is cheap to encode, yet
//! has enough fresh detail at every scale for the encoder to meet any target within the call's limits.

use base::{Bitrate, Seed};
use rand::Rng;

/// At the call's highest rate. The picture is no larger than that needs.
const BITS_PER_PIXEL: f64 = 1.5;
const FRAMES: usize = 16;
const MACROBLOCK: usize = 16;
/// Detail comes in squares of 1, 2, 4, 8 and 16 pixels.
const SCALES: usize = 5;
/// How far each scale moves a pixel's brightness, in the scene and from frame to frame.
const CONTRAST: i32 = 16;
const FLICKER: i32 = 6;

pub struct Camera {
    pub width: usize,
    pub height: usize,
    fps: f64,
}

impl Camera {
    pub fn for_call(most: Bitrate, fps: f64) -> Camera {
        let side = (most.bps() / fps / BITS_PER_PIXEL).sqrt() as usize;
        let side = side.clamp(128, 1024).next_multiple_of(MACROBLOCK);
        Camera { width: side, height: side, fps }
    }

    /// A Y4M file, which the browser plays in a loop.
    pub fn clip(&self, seed: Seed) -> Vec<u8> {
        let (Camera { width, height, fps }, mut random) = (self, seed.derive("camera").rng());
        let rate = (fps * 1000.0).round();
        let mut clip =
            format!("YUV4MPEG2 W{width} H{height} F{rate}:1000 Ip A1:1 C420jpeg\n").into_bytes();
        let scene = self.detail(CONTRAST, &mut random);
        for _ in 0..FRAMES {
            clip.extend(b"FRAME\n");
            let pixels = scene.iter().zip(self.detail(FLICKER, &mut random));
            clip.extend(pixels.map(|(still, fresh)| (128 + still + fresh).clamp(16, 235) as u8));
            clip.resize(clip.len() + width * height / 2, 128);
        }
        clip
    }

    /// Each scale is laid over the one above it, enlarged.
    fn detail(&self, strength: i32, random: &mut impl Rng) -> Vec<i32> {
        let mut coarser: Vec<i32> = Vec::new();
        for scale in (0..SCALES).rev() {
            let (width, height) = (self.width >> scale, self.height >> scale);
            let mut noise = vec![0; width * height];
            random.fill_bytes(&mut noise);
            let pixel = |(index, noise): (usize, u8)| {
                let under = coarser.get(index / width / 2 * (width / 2) + index % width / 2);
                under.unwrap_or(&0) + i32::from(noise as i8) * strength / 128
            };
            coarser = noise.into_iter().enumerate().map(pixel).collect();
        }
        coarser
    }
}

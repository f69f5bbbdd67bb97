//! Complex functions on `libm`. Those of `num-complex` call the platform's library, whose last bits vary.

pub type Complex = num_complex::Complex64;

pub fn exp(z: Complex) -> Complex {
    let (sin, cos) = libm::sincos(z.im);
    Complex::new(cos, sin) * libm::exp(z.re)
}

/// The root whose real part is not negative.
pub fn sqrt(z: Complex) -> Complex {
    let larger = (0.5 * (z.norm_sqr().sqrt() + z.re.abs())).sqrt();
    let smaller = if larger > 0.0 { 0.5 * z.im / larger } else { 0.0 };
    if z.re >= 0.0 { Complex::new(larger, smaller) } else { Complex::new(smaller.abs(), larger.copysign(z.im)) }
}

/// Below this |z|², seven terms of either series are exact to rounding. Above it, the direct forms lose two digits.
const SERIES_RADIUS_SQUARED: f64 = 1e-4;

fn series(z: Complex, coefficients: [f64; 7]) -> Complex {
    coefficients.iter().rev().fold(Complex::default(), |sum, coefficient| sum * z + coefficient)
}

/// (eᶻ − 1)/z.
pub fn exp_ratio(z: Complex) -> Complex {
    if z.norm_sqr() < SERIES_RADIUS_SQUARED {
        series(z, [1.0, 2.0, 6.0, 24.0, 120.0, 720.0, 5040.0].map(f64::recip))
    } else {
        (exp(z) - 1.0) / z
    }
}

/// ln(1 + z)/z, on the principal branch.
pub fn log_ratio(z: Complex) -> Complex {
    if z.norm_sqr() < SERIES_RADIUS_SQUARED {
        series(z, [1.0, -2.0, 3.0, -4.0, 5.0, -6.0, 7.0].map(f64::recip))
    } else {
        let shifted = z + 1.0;
        Complex::new(0.5 * libm::log(shifted.norm_sqr()), libm::atan2(shifted.im, shifted.re)) / z
    }
}

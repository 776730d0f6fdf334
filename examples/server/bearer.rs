//! Bearer tokens in HTTP, as RFC 9110 and RFC 6750 have them.

use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};

/// A 401, which must say how to authenticate.
pub enum Unauthorized {
    NoToken,
    /// Malformed, unknown or expired.
    InvalidToken,
}

impl IntoResponse for Unauthorized {
    fn into_response(self) -> Response {
        let challenge = match self {
            Self::NoToken => r#"Bearer realm="articles""#,
            Self::InvalidToken => r#"Bearer realm="articles", error="invalid_token""#,
        };
        let headers = [(header::WWW_AUTHENTICATE, challenge)];
        (StatusCode::UNAUTHORIZED, headers).into_response()
    }
}

/// The scheme may be in any case, and be followed by any number of spaces.
pub fn token(headers: &HeaderMap) -> Result<u128, Unauthorized> {
    let (_, token) = headers
        .get(header::AUTHORIZATION)
        .and_then(|value| value.to_str().ok()?.split_once(' '))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("Bearer"))
        .ok_or(Unauthorized::NoToken)?;
    u128::from_str_radix(token.trim_start_matches(' '), 16).map_err(|_| Unauthorized::InvalidToken)
}

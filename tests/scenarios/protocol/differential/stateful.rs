//! The features that keep something from one request for the next.

/// Choices, with `|` between them. `SEED` keeps what one case leaves behind from the others.
pub struct Feature {
    pub path: &'static str,
    pub methods: &'static str,
    pub request_fields: &'static str,
    pub response_fields: &'static str,
}

/// Ranges and conditions are asked only of what is stored: a miss would start a fetch in the
/// background, which has no fixed place in a transcript.
pub const CACHE: Feature = Feature {
    path: "/cached/SEED|/cached/SEED|/cached/SEED|/cached/compressed/SEED",
    methods: "GET|GET|GET|GET|GET|HEAD|POST",
    request_fields: "X-A: 1|X-A: 1|X-A: 1|X-A: 2|Cookie: a=1|Authorization: Bearer a|\
        Cache-Control: no-cache|Cache-Control: no-store|\
        Cache-Control: only-if-cached\r\nRange: bytes=0-1|\
        Cache-Control: only-if-cached\r\nIf-None-Match: \"b\"",
    response_fields: "Cache-Control: max-age=3600|Cache-Control: max-age=3600\r\nETag: \"b\"|\
        Cache-Control: public, max-age=3600\r\nETag: \"b\"|Cache-Control: private|\
        Cache-Control: max-age=3600\r\nVary: X-A|\
        Cache-Control: max-age=3600\r\nAge: 4000\r\nETag: \"b\"|\
        Cache-Control: max-age=3600, stale-if-error=3600\r\nAge: 4000",
};

/// MCP's sessions are strict, so even one backend shows whether an id was learned or has ended.
pub const AFFINITY: Feature = Feature {
    path: "/sticky|/mcp|/mcp",
    methods: "GET|POST|POST|POST|HEAD|DELETE",
    request_fields: "X-A: 1|Cookie: a=1; cirque_sticky=stale|Mcp-Session-Id: sSEED",
    response_fields: "X-A: 1|Mcp-Session-Id: sSEED|Mcp-Session-Id: sSEED",
};

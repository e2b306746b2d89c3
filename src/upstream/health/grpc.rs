//! The two messages of `grpc.health.v1.Health/Check`. Each has one field, which is too little to
//! be worth a Protobuf library.

use crate::wire::Fields;

/// The tags of field 1, as text and as a number.
const SERVICE: u8 = 0x0a;
const STATUS: u8 = 0x08;
const SERVING: u8 = 1;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum GrpcError {
    #[error("the service is not serving")]
    NotServing,
    #[error("the server does not know the service")]
    UnknownService,
    #[error("the server lacks gRPC's health service")]
    Unimplemented,
    #[error("the call ended with the gRPC status {0}")]
    Status(u32),
    #[error("the response is not one of gRPC's health protocol")]
    Malformed,
}

/// The body of a request about this service.
pub fn request(service: &str) -> Vec<u8> {
    let mut message = vec![SERVICE];
    let mut length = service.len();
    while length >= 0x80 {
        message.push(length as u8 | 0x80);
        length >>= 7;
    }
    message.push(length as u8);
    message.extend(service.as_bytes());
    [&[0][..], &(message.len() as u32).to_be_bytes(), &message].concat()
}

/// `end` is the trailers, or the head if there are none.
pub fn verdict(body: &[u8], end: &Fields) -> Result<(), GrpcError> {
    match (end.grpc_status().ok_or(GrpcError::Malformed)?, body) {
        (0, [0, _, _, _, _, STATUS, SERVING, ..]) => Ok(()),
        (0, [0, _, _, _, _, ..]) => Err(GrpcError::NotServing),
        (0, _) => Err(GrpcError::Malformed),
        (5, _) => Err(GrpcError::UnknownService),
        (12, _) => Err(GrpcError::Unimplemented),
        (status, _) => Err(GrpcError::Status(status)),
    }
}

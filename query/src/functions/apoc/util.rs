//! `apoc.util`, and the small functions of other families.

use base64::Engine;
use retegraph_storage::{Direction, Result, Value};
use sha2::Digest;

use super::format::format;
use super::{Definition, RelationshipFilter, define, failed, flag_or, items, text_or, written};
use crate::Type;
use crate::budget::Budget;
use crate::functions::conversion::random_uuid;
use crate::functions::{Environment, Volatility};

const STRING: Type = Type::STRING;
const FLAG: Type = Type::BOOLEAN;
const BYTES_PER_PAYMENT: usize = 1 << 16;

pub const FUNCTIONS: &[Definition] = &[
    define("apoc.util.md5(values)", "The MD5 sum of the values' texts.", &[Type::LIST], STRING, digest::<md5::Md5>),
    define(
        "apoc.util.sha1(values)",
        "The SHA-1 sum of the values' texts.",
        &[Type::LIST],
        STRING,
        digest::<sha1::Sha1>,
    ),
    define(
        "apoc.util.sha256(values)",
        "The SHA-256 sum of the values' texts.",
        &[Type::LIST],
        STRING,
        digest::<sha2::Sha256>,
    ),
    define(
        "apoc.util.sha384(values)",
        "The SHA-384 sum of the values' texts.",
        &[Type::LIST],
        STRING,
        digest::<sha2::Sha384>,
    ),
    define(
        "apoc.util.sha512(values)",
        "The SHA-512 sum of the values' texts.",
        &[Type::LIST],
        STRING,
        digest::<sha2::Sha512>,
    ),
    define(
        "apoc.util.validatePredicate(predicate, message, params)",
        "Fails with the formatted message if the predicate holds, and is else true.",
        &[FLAG, STRING, Type::LIST],
        FLAG,
        |args, env| validate(args, &mut env.budget).map(|()| true.into()),
    )
    .taking_nulls(),
    define("apoc.create.uuid()", "A random UUID.", &[], STRING, |_, _| Ok(random_uuid().into()))
        .volatile(Volatility::Random),
    define("apoc.create.uuidBase64()", "A random UUID in Base64.", &[], STRING, |_, _| {
        let bits = u128::from_str_radix(&random_uuid().replace('-', ""), 16).expect("a UUID has 32 hexadecimal digits");
        Ok(base64::engine::general_purpose::STANDARD_NO_PAD.encode(bits.to_be_bytes()).into())
    })
    .volatile(Volatility::Random),
    define(
        "internal.apoc.node.takes(filter, type, isOutgoing, isIncoming)",
        "",
        &[STRING, STRING, FLAG, FLAG],
        FLAG,
        |args, _| {
            let takes = |direction| {
                RelationshipFilter::parse(text_or(args, 0, "")).any(|one| one.takes(text_or(args, 1, ""), direction))
            };
            Ok((flag_or(args, 2, false) && takes(Direction::Outgoing)
                || flag_or(args, 3, false) && takes(Direction::Incoming))
            .into())
        },
    )
    .taking_nulls(),
];

fn digest<D: Digest>(args: &[Value], env: &mut Environment) -> Result<Value> {
    let mut digest = D::new();
    for item in items(&args[0])?.iter().filter(|item| !item.is_null()) {
        for chunk in written(item, &mut env.budget)?.as_bytes().chunks(BYTES_PER_PAYMENT) {
            env.budget.spend_bytes(chunk.len())?;
            digest.update(chunk);
        }
    }
    Ok(digest.finalize().iter().map(|byte| format!("{byte:02x}")).collect::<String>().into())
}

/// Takes a predicate, a message and its values. Clients find their message by the words before it.
pub fn validate(args: &[Value], budget: &mut Budget) -> Result<()> {
    if !flag_or(args, 0, false) {
        return Ok(());
    }
    let (message, values) = (text_or(args, 1, ""), items(&args[2])?);
    let message = if values.is_empty() { message.into() } else { format(message, &values, "en", budget)? };
    Err(failed(format!("Caused by: java.lang.RuntimeException: {:.10000}", retegraph_storage::Excerpt(message))))
}

//! NAT for one address, set through nf_tables' netlink interface so that no `nft` or `iptables`
//! program is needed. In `nft`'s words:
//!
//! ```text
//! table ip NAME {
//!     flags owner
//!     chain out { type nat hook postrouting priority srcnat; ip saddr CLIENT masquerade }
//! }
//! ```

use std::io::{self, Read, Write};
use std::net::Ipv4Addr;

use socket2::{Socket, Type};

const CHAIN: &str = "out";
const TABLE_HAS_OWNER: i32 = 2;
const REGISTER: i32 = libc::NFT_REG_1;
const SOURCE_ADDRESS_OFFSET: i32 = 12;
const HEADER_LENGTH: usize = 16;

/// The table belongs to this socket: the kernel removes it however the process ends.
pub struct Masquerade {
    _owner: Socket,
}

/// Netlink attributes. As in `linux/netfilter/nf_tables.h`, each object numbers its own from 1.
#[derive(Default)]
struct Attributes(Vec<u8>);

impl Masquerade {
    pub fn add(table: &str, client: Ipv4Addr) -> io::Result<Masquerade> {
        let netfilter = Some(libc::NETLINK_NETFILTER.into());
        let socket = Socket::new(
            libc::AF_NETLINK.into(),
            Type::from(libc::SOCK_RAW).nonblocking(),
            netfilter,
        )?;
        (&socket).write_all(&batch(table, client))?;
        // The kernel has answered by now, and only if something failed.
        let mut reply = [0; 1024];
        match (&socket).read(&mut reply) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                Ok(Masquerade { _owner: socket })
            }
            Err(error) => Err(error),
            Ok(_) => {
                let code = std::array::from_fn(|index| reply[HEADER_LENGTH + index]);
                Err(io::Error::from_raw_os_error(-i32::from_ne_bytes(code)))
            }
        }
    }
}

fn batch(table: &str, client: Ipv4Addr) -> Vec<u8> {
    let new = Attributes::default;
    let (name, flags) = (1, 2);
    let new_table = new().text(name, table).number(flags, TABLE_HAS_OWNER);

    let (in_table, name, hook, kind) = (1, 3, 4, 7);
    let (point, priority) = (1, 2);
    let postrouting =
        new().number(point, libc::NF_INET_POST_ROUTING).number(priority, libc::NF_IP_PRI_NAT_SRC);
    let new_chain =
        new().text(in_table, table).text(name, CHAIN).nested(hook, postrouting).text(kind, "nat");

    let (in_chain, expressions) = (2, 4);
    let new_rule =
        new().text(in_table, table).text(in_chain, CHAIN).nested(expressions, rule(client));

    let create = |command: i32, attributes: Attributes| {
        let kind = libc::NFNL_SUBSYS_NFTABLES << 8 | command;
        message(kind, libc::NLM_F_CREATE, [libc::NFPROTO_IPV4 as u8, 0, 0, 0], attributes)
    };
    let boundary = |kind| message(kind, 0, [0, 0, 0, libc::NFNL_SUBSYS_NFTABLES as u8], new());
    [
        boundary(libc::NFNL_MSG_BATCH_BEGIN),
        create(libc::NFT_MSG_NEWTABLE, new_table),
        create(libc::NFT_MSG_NEWCHAIN, new_chain),
        create(libc::NFT_MSG_NEWRULE, new_rule),
        boundary(libc::NFNL_MSG_BATCH_END),
    ]
    .concat()
}

/// Loads the source address, compares it with `client`, and masquerades.
fn rule(client: Ipv4Addr) -> Attributes {
    let new = Attributes::default;
    let (register, base, offset, length) = (1, 2, 3, 4);
    let load = new()
        .number(register, REGISTER)
        .number(base, libc::NFT_PAYLOAD_NETWORK_HEADER)
        .number(offset, SOURCE_ADDRESS_OFFSET)
        .number(length, 4);
    let (operator, operand, value) = (2, 3, 1);
    let compare = new()
        .number(register, REGISTER)
        .number(operator, libc::NFT_CMP_EQ)
        .nested(operand, new().bytes(value, &client.octets()));
    let (element, name, data) = (1, 1, 2);
    [("payload", load), ("cmp", compare), ("masq", new())].into_iter().fold(
        new(),
        |list, (kind, settings)| {
            list.nested(element, new().text(name, kind).nested(data, settings))
        },
    )
}

/// `subject` is the family, a version and a resource, as `struct nfgenmsg` has them.
fn message(kind: i32, flags: i32, subject: [u8; 4], attributes: Attributes) -> Vec<u8> {
    let length = (HEADER_LENGTH + subject.len() + attributes.0.len()) as u32;
    let [kind, flags] =
        [kind, flags | libc::NLM_F_REQUEST].map(|field| (field as u16).to_ne_bytes());
    let sequence_and_port = [0; 8];
    [&length.to_ne_bytes()[..], &kind, &flags, &sequence_and_port, &subject, &attributes.0].concat()
}

impl Attributes {
    fn bytes(mut self, kind: u16, value: &[u8]) -> Attributes {
        self.0.extend((4 + value.len() as u16).to_ne_bytes());
        self.0.extend(kind.to_ne_bytes());
        self.0.extend(value);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    fn number(self, kind: u16, value: i32) -> Attributes {
        self.bytes(kind, &value.to_be_bytes())
    }

    fn text(self, kind: u16, value: &str) -> Attributes {
        self.bytes(kind, format!("{value}\0").as_bytes())
    }

    fn nested(self, kind: u16, inner: Attributes) -> Attributes {
        self.bytes(kind | libc::NLA_F_NESTED as u16, &inner.0)
    }
}

//! Linux's MPTCP path manager, set through generic netlink as `ip mptcp` would.

use std::io;
use std::net::Ipv4Addr;

use netlink_packet_core::{
    DefaultNla, Emitable, NLA_F_NESTED, NLM_F_ACK, NLM_F_REQUEST, NlasIterator,
};

use super::netlink::{Index, Netlink};

/// The netlink header and then the generic one.
const HEADERS: usize = 16 + 4;

// From linux/mptcp_pm.h.
const FAMILY: &[u8] = b"mptcp_pm\0";
const ADD_ADDRESS: u8 = 1;
const SET_LIMITS: u8 = 5;
const ATTRIBUTE_ADDRESS: u16 = 1;
const ATTRIBUTE_SUBFLOWS: u16 = 3;
const ADDRESS_FAMILY: u16 = 1;
const ADDRESS_IPV4: u16 = 3;
const ADDRESS_FLAGS: u16 = 6;
const ADDRESS_DEVICE: u16 = 7;
const FLAG_SUBFLOW: u32 = 1 << 1;

/// The path manager of the namespace of the thread that opened it.
pub(super) struct PathManager {
    netlink: Netlink,
    family: u16,
}

impl PathManager {
    pub fn open() -> io::Result<PathManager> {
        let controller =
            PathManager { netlink: Netlink::open_generic()?, family: libc::GENL_ID_CTRL as u16 };
        let name = DefaultNla::new(libc::CTRL_ATTR_FAMILY_NAME as u16, FAMILY.to_vec());
        let reply = controller.exchange(libc::CTRL_CMD_GETFAMILY as u8, 0, &[name])?;
        let id = NlasIterator::new(reply.get(HEADERS..).unwrap_or_default())
            .map_while(Result::ok)
            .find(|attribute| attribute.kind() == libc::CTRL_ATTR_FAMILY_ID as u16)
            .and_then(|attribute| attribute.value().try_into().ok());
        let family = u16::from_ne_bytes(id.ok_or(io::ErrorKind::InvalidData)?);
        Ok(PathManager { family, ..controller })
    }

    /// Lets a connection have so many subflows beside its first.
    pub fn allow_subflows(&self, count: u32) -> io::Result<()> {
        let limit = DefaultNla::new(ATTRIBUTE_SUBFLOWS, count.to_ne_bytes().to_vec());
        self.exchange(SET_LIMITS, NLM_F_ACK, &[limit]).map(drop)
    }

    /// Makes each connection open a subflow from `address`, bound to its device.
    pub fn add_endpoint(&self, address: Ipv4Addr, device: Index) -> io::Result<()> {
        let parts = [
            DefaultNla::new(ADDRESS_FAMILY, (libc::AF_INET as u16).to_ne_bytes().to_vec()),
            DefaultNla::new(ADDRESS_IPV4, address.octets().to_vec()),
            DefaultNla::new(ADDRESS_FLAGS, FLAG_SUBFLOW.to_ne_bytes().to_vec()),
            DefaultNla::new(ADDRESS_DEVICE, device.0.to_ne_bytes().to_vec()),
        ];
        let endpoint = DefaultNla::new(ATTRIBUTE_ADDRESS | NLA_F_NESTED, bytes_of(&parts));
        self.exchange(ADD_ADDRESS, NLM_F_ACK, &[endpoint]).map(drop)
    }

    fn exchange(&self, command: u8, flags: u16, attributes: &[DefaultNla]) -> io::Result<Vec<u8>> {
        const VERSION: u8 = 1;
        let attributes = bytes_of(attributes);
        let message = [
            &((HEADERS + attributes.len()) as u32).to_ne_bytes()[..],
            &self.family.to_ne_bytes(),
            &(NLM_F_REQUEST | flags).to_ne_bytes(),
            &[0; 8],
            &[command, VERSION, 0, 0],
            &attributes,
        ];
        self.netlink.exchange_bytes(&message.concat())
    }
}

fn bytes_of(attributes: &[DefaultNla]) -> Vec<u8> {
    let mut bytes = vec![0; attributes.buffer_len()];
    attributes.emit(&mut bytes);
    bytes
}

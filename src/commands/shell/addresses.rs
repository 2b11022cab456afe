//! How programs learn where the two ends are.

use emulator::kernel;

pub fn variables() -> [(&'static str, String); 4] {
    [
        ("LAB_HOST", kernel::SERVER_IPV4.to_string()),
        ("LAB_HOST6", kernel::SERVER_IPV6.to_string()),
        ("LAB_CLIENT", kernel::CLIENT_IPV4.to_string()),
        ("LAB_CLIENT6", kernel::CLIENT_IPV6.to_string()),
    ]
}

// The dumbbell of virtual_tcp.rs in ns-3: two nodes, one link. Prints the bytes received.
// Arguments: the TCP's type, flows, Mbit/s, packets of queue, seconds.

#include <iostream>
#include <string>

#include "ns3/bulk-send-helper.h"
#include "ns3/core-module.h"
#include "ns3/internet-stack-helper.h"
#include "ns3/ipv4-address-helper.h"
#include "ns3/packet-sink-helper.h"
#include "ns3/packet-sink.h"
#include "ns3/point-to-point-helper.h"

using namespace ns3;

int main(int argc, char** argv) {
    if (argc != 6) return 2;
    const std::string tcp = argv[1], mbps = argv[3], queue = argv[4];
    Config::SetDefault("ns3::TcpL4Protocol::SocketType", StringValue(tcp));
    Config::SetDefault("ns3::TcpSocket::SegmentSize", UintegerValue(1448));
    // Enough for the path and its queue twice over; larger buffers only slow ns-3 down.
    Config::SetDefault("ns3::TcpSocket::SndBufSize", UintegerValue(1 << 20));
    Config::SetDefault("ns3::TcpSocket::RcvBufSize", UintegerValue(1 << 20));

    NodeContainer nodes(2);
    PointToPointHelper link;
    link.SetDeviceAttribute("DataRate", StringValue(mbps + "Mbps"));
    link.SetChannelAttribute("Delay", StringValue("20ms"));
    link.SetQueue("ns3::DropTailQueue", "MaxSize", StringValue(queue + "p"));
    link.DisableFlowControl();
    NetDeviceContainer devices = link.Install(nodes);
    InternetStackHelper().Install(nodes);
    auto addresses = Ipv4AddressHelper("10.0.0.0", "255.255.255.0").Assign(devices);

    ApplicationContainer sinks;
    for (int flow = 0; flow < std::stoi(argv[2]); flow++) {
        InetSocketAddress to(addresses.GetAddress(1), 10000 + flow);
        sinks.Add(PacketSinkHelper("ns3::TcpSocketFactory", to).Install(nodes.Get(1)));
        BulkSendHelper source("ns3::TcpSocketFactory", to);
        source.SetAttribute("SendSize", UintegerValue(45 * 1448));
        source.Install(nodes.Get(0));
    }
    Simulator::Stop(Seconds(std::stod(argv[5])));
    Simulator::Run();

    uint64_t received = 0;
    for (auto sink = sinks.Begin(); sink != sinks.End(); ++sink) {
        received += DynamicCast<PacketSink>(*sink)->GetTotalRx();
    }
    std::cout << received << "\n";
    Simulator::Destroy();
}

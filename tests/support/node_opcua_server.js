// An OPC UA server that shares no code with our client. It serves the history in ./plan.json on loopback.
const fs = require("fs");
const path = require("path");
const opcua = require("node-opcua");

const plan = JSON.parse(fs.readFileSync("plan.json", "utf8"));
const certificates = (folder) =>
  new opcua.OPCUACertificateManager({ rootFolder: path.resolve(folder), automaticallyAcceptUnknownCertificate: false });

async function main() {
  const server = new opcua.OPCUAServer({
    port: plan.port,
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    registerServerMethod: opcua.RegisterServerMethod.HIDDEN,
    serverCertificateManager: certificates("pki"),
    userCertificateManager: certificates("user-pki"),
    userManager: { isValidUser: (user, password) => user === plan.user && password === plan.password },
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  const namespace = space.registerNamespace(plan.namespace);
  const folder = namespace.addFolder(space.rootFolder.objects, { browseName: "Plant" });
  const add = (tag, dataType, value) =>
    namespace.addVariable({
      componentOf: folder,
      nodeId: new opcua.NodeId(opcua.NodeIdType.STRING, tag, namespace.index),
      browseName: { name: tag, namespaceIndex: namespace.index },
      dataType,
      value: { dataType, value },
    });

  for (const [tag, samples] of Object.entries(plan.history)) {
    const dataType = typeof samples[0][1] === "string" ? "String" : "Double";
    const variable = add(tag, dataType, samples[0][1]);
    // Installing the historian stores the present value, so that is made the first sample.
    const values = samples.map(([time, value, good]) => new opcua.DataValue({
      value: { dataType, value },
      statusCode: good === false ? opcua.StatusCodes.BadSensorFailure : opcua.StatusCodes.Good,
      sourceTimestamp: new Date(Math.round(1000 * time)),
      serverTimestamp: new Date(Math.round(1000 * time)),
    }));
    variable.setValueFromSource(values[0].value, values[0].statusCode, values[0].sourceTimestamp);
    space.installHistoricalDataNode(variable, { maxOnlineValues: samples.length + 10 });
    for (const value of values.slice(1)) await variable.varHistorian.push(value);
  }
  const live = add("Live", "Double", 0);
  let count = 0;
  setInterval(() => live.setValueFromSource({ dataType: "Double", value: ++count }), 50);

  await server.start();
  process.stdin.on("end", () => process.exit()).resume();
  console.log("ready");
}

main().catch((error) => {
  console.error(error);
  process.exit(1);
});

// The plant of stores.py behind node-opcua. It takes a sample when BEAT repeats TICK, and prints each as JSON.
//
//     node plc.js PORT FOLDER
//
// FOLDER has plc.pem and plc-key.pem, and trusted.pem of the one client that may connect with a certificate.
const { X509Certificate } = require("node:crypto");
const fs = require("node:fs");
const path = require("node:path");
const { OPCUACertificateManager } = require("node-opcua-certificate-manager");
const { OPCUAServer } = require("node-opcua-server");
const { StatusCodes } = require("node-opcua-status-code");

const [port, folder] = process.argv.slice(2);
const SLOW_MILLISECONDS = 1500;
const say = (fields) => fs.appendFileSync(path.join(folder, "events.jsonl"), JSON.stringify(fields) + "\n");

async function newServer() {
  const certificates = new OPCUACertificateManager({ rootFolder: path.join(folder, "pki") });
  fs.mkdirSync(path.join(folder, "pki/own/private"), { recursive: true });
  fs.copyFileSync(path.join(folder, "plc-key.pem"), path.join(folder, "pki/own/private/private_key.pem"));
  await certificates.initialize();
  await certificates.trustCertificate(new X509Certificate(fs.readFileSync(path.join(folder, "trusted.pem"))).raw);
  const server = new OPCUAServer({
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    port: Number(port),
    serverInfo: { applicationUri: "urn:test:plc" },
    certificateFile: path.join(folder, "plc.pem"),
    privateKeyFile: path.join(folder, "plc-key.pem"),
    serverCertificateManager: certificates,
    userCertificateManager: certificates,
    serverCapabilities: { operationLimits: { maxNodesPerRead: 4, maxNodesPerWrite: 4 } },
    userManager: { isValidUser: (name, password) => name === "engineer" && password === "correct-horse" },
  });
  await server.initialize();
  server.on("create_session", () => say({ sessions: +1 }));
  server.on("session_closed", () => say({ sessions: -1 }));
  return server;
}

function addPlant(addressSpace) {
  const namespace = addressSpace.registerNamespace("urn:test:stores");
  const named = (name) => ({ organizedBy: addressSpace.rootFolder.objects, browseName: name, nodeId: `s=${name}` });
  const add = (name, dataType, value) =>
    namespace.addVariable({ ...named(name), dataType, value: { dataType, value } });
  const get = (node) => node.readValue().value.value;
  const put = (node, value) => node.setValueFromSource({ dataType: node.getBasicDataType(), value });

  const stores = ["a", "b"].map((unit) => ({
    stock: add(`${unit}.LT`, "Float", 5),
    target: add(`${unit}.GOAL`, "Double", unit === "a" ? 10 : 7),
    order: namespace.addAnalogDataItem({
      ...named(`${unit}.SP`),
      dataType: "Float",
      value: { dataType: "Float", value: 1 },
      engineeringUnitsRange: { low: -1, high: 5 },
      instrumentRange: { low: 0, high: 6 },
    }),
    flow: add(`${unit}.PV`, "Float", 1),
    remote: add(`${unit}.CAS`, "Boolean", true),
  }));
  const tick = add("TICK", "Int32", 0);
  add("BEAT", "Int16", -1).on("value_changed", (written) => {
    if (written.value.value !== get(tick)) return;
    say({ stocks: stores.map((one) => get(one.stock)), orders: stores.map((one) => get(one.order)) });
    for (const one of stores) {
      put(one.flow, get(one.order));
      put(one.stock, 0.8 * get(one.stock) + get(one.order));
    }
    put(tick, get(tick) + 1);
  });

  add("QUICK", "Double", 0);
  const slow = add("SLOW", "Double", 0);
  slow.writeValue = (context, written, range, done) => {
    put(slow, written.value.value);
    setTimeout(() => done(null, StatusCodes.Good), SLOW_MILLISECONDS);
  };
  const array = { dataType: "Double", arrayType: "Array", value: [1, 2, 3] };
  namespace.addVariable({ ...named("ARRAY"), dataType: "Double", valueRank: 1, value: array });
}

async function main() {
  const server = await newServer();
  addPlant(server.engine.addressSpace);
  await server.start();
  say({ ready: true });
  process.stdin.on("end", () => process.exit()).resume(); // so that it ends with the tests, however they end
}

main();

// Starts the API browser. Its addresses are relative, so that it works under a proxy's path prefix too.

window.addEventListener("load", async () => {
  const spec = await (await fetch("../openapi.json")).json();
  spec.servers[0].url = new URL("..", location.href).href.slice(0, -1);
  Reflect.get(window, "SwaggerUIBundle")({
    spec,
    dom_id: "#swagger-ui",
    deepLinking: true,
    tryItOutEnabled: true,
    // Left to itself, Swagger UI shows the document to a validator on the internet.
    validatorUrl: "none",
    showMutatedRequest: false,
    /** @param {{headers: Record<string, string>}} request */
    requestInterceptor(request) {
      // This shows the server that the page is its own, where a proxy has rewritten Host.
      request.headers["X-Telescope-Page"] = "1";
      return request;
    },
  });
});

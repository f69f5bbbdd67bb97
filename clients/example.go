// Prices, fetches the job and reads an error, with the client that `clients/check` generates.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"telescope"
)

func main() {
	configuration := telescope.NewConfiguration()
	configuration.Servers = telescope.ServerConfigurations{{URL: os.Getenv("TELESCOPE_URL")}}
	client := telescope.NewAPIClient(configuration)
	ctx := context.WithValue(context.Background(), telescope.ContextAccessToken, os.Getenv("TELESCOPE_API_KEY"))

	years := 1.0
	model := &telescope.BlackScholes{Type: "black_scholes", Spot: 100, Rate: 0.05, Volatility: 0.2}
	asian := &telescope.Asian{Type: "asian", Option: "call", Strike: 100, Maturity: telescope.Maturity{Float64: &years}}
	request := telescope.NewPriceRequest(telescope.BlackScholesAsModel(model), telescope.AsianAsProduct(asian))

	// Price.
	job, _, err := client.ComputeAPI.CreatePrice(ctx).PriceRequest(*request).Execute()
	if err != nil {
		log.Fatal(err)
	}
	price := job.GetResult()
	fmt.Printf("price %.4f ± %.4f\n", price.Value, price.Rmse)

	// Ask for the job again.
	polled, _, err := client.JobsAPI.GetJob(ctx, job.Id).Wait(10).Execute()
	if err != nil || polled.PriceJob.GetResult().Value != price.Value || price.Value < 5.7 || price.Value > 5.8 {
		log.Fatal("the job has another value: ", err)
	}

	// Read an error.
	model.Volatility = -0.2
	_, _, err = client.ComputeAPI.CreatePrice(ctx).PriceRequest(*request).Execute()
	var refusal *telescope.GenericOpenAPIError
	if !errors.As(err, &refusal) {
		log.Fatal("the request was not refused: ", err)
	}
	fmt.Println("refused:", refusal.Model().(telescope.Problem).Detail)
}
